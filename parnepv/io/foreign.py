"""Formats that parnepv does not read, each with a way to convert it."""

from __future__ import annotations

from .source import FileFault

_WITH_NUMPY = "and write the array with numpy.save"
_SIGNATURES = {
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again in MATLAB with the option -v7",
    b"MATLAB": "a MATLAB file, which can give a matrix but no table; use MATLAB's writetable",
    b"# Created by Octave": "in Octave's text format; save it again in Octave with the option -v7",
    b"\x89HDF": f"an HDF5 file; read it with h5py, {_WITH_NUMPY}",
    b"CDF\x01": f"a NetCDF file; read it with scipy.io.netcdf_file, {_WITH_NUMPY}",
    b"CDF\x02": f"a NetCDF file; read it with scipy.io.netcdf_file, {_WITH_NUMPY}",
    b"PAR1": "a Parquet file; read it with pandas, and write it with to_csv",
    b"RDX": "an R workspace; write the data in R with write.csv",
    b"X\n\0\0\0": "an R object; write the data in R with write.csv",
    b"\x93NUMPY": "a NumPy array, which can give a matrix but no table; use numpy.savetxt",
    b"\x80\x04\x95": f"a pickle, which is never loaded; load it yourself, {_WITH_NUMPY}",
    b"\x80\x05\x95": f"a pickle, which is never loaded; load it yourself, {_WITH_NUMPY}",
    b"BZh9": "compressed with bzip2; unpack it with bunzip2",
    b"\xfd7zXZ": "compressed with xz; unpack it with unxz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it with unzstd",
    b"PK\x03\x04": "a workbook or an archive, not text; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook or an archive, not text; save the table as CSV",
}
_TAR = slice(257, 262)


def refuse_as_text(head: bytes) -> None:
    """Name the format of a file that begins so, if it is a known one."""
    for signature, advice in _SIGNATURES.items():
        if head.startswith(signature):
            raise FileFault(f"is {advice}")
    if head[_TAR] == b"ustar":
        raise FileFault("is a tar archive; unpack it with tar -xf, and give the file inside")
