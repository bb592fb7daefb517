"""The terms whose sum is a Kohn–Sham or Gross–Pitaevskii model, one to a file."""
