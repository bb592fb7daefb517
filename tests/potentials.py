"""A made-up soft pseudopotential with all parts, and writers of it in each format."""

import numpy as np
from scipy.special import erf

R = np.linspace(0, 8, 401)
VALENCE = 2.0
MOMENTA, ENERGIES = (0, 0, 1, 2, 3), (1.5, 0.4, 0.8, -0.3, 0.2)
LOCAL = -VALENCE * erf((R + 1e-12) / 0.9) / (R + 1e-12)
SHAPES = [R ** (l + 1 + 2 * (i == 1)) * np.exp(-((R / 0.9) ** 2)) for i, l in enumerate(MOMENTA)]
CORE = 0.1 * np.exp(-((R / 0.8) ** 2))


def _values(array):
    return "\n".join(
        " ".join(f"{x:.12E}" for x in array[i : i + 4]) for i in range(0, len(array), 4)
    )


def upf2(element="Mg", **changes):
    header = {
        "element": element,
        "pseudo_type": "NC",
        "is_ultrasoft": "F",
        "is_paw": "F",
        "has_so": "F",
        "core_correction": "T",
        "functional": "PBE",
        "z_valence": VALENCE,
        "mesh_size": len(R),
        "number_of_proj": len(MOMENTA),
    } | changes
    projectors = "".join(
        f'<PP_BETA.{i + 1} angular_momentum="{l}">\n{_values(shape)}\n</PP_BETA.{i + 1}>\n'
        for i, (l, shape) in enumerate(zip(MOMENTA, SHAPES, strict=True))
    )
    attributes = "\n".join(f'{name}="{value}"' for name, value in header.items())
    return f"""<?xml version="1.0"?>
<UPF version="2.0.1">
<PP_INFO> not well formed: a < b & c </PP_INFO>
<PP_HEADER {attributes}/>
<PP_MESH><PP_R>\n{_values(R)}\n</PP_R></PP_MESH>
<PP_NLCC>\n{_values(CORE)}\n</PP_NLCC>
<PP_LOCAL>\n{_values(2 * LOCAL)}\n</PP_LOCAL>
<PP_NONLOCAL>\n{projectors}<PP_DIJ>\n{_values(2 * np.diag(ENERGIES).ravel())}\n</PP_DIJ>
</PP_NONLOCAL>
</UPF>
"""


def upf1(element="Mg"):
    projectors = "".join(
        f"<PP_BETA>\n{i + 1} {l} Beta L\n{len(R)}\n{_values(shape)}\n</PP_BETA>\n"
        for i, (l, shape) in enumerate(zip(MOMENTA, SHAPES, strict=True))
    )
    entries = "\n".join(f"{i + 1} {i + 1} {2 * energy}" for i, energy in enumerate(ENERGIES))
    return f"""<PP_HEADER>
0 version\n{element} element\nNC kind\nT core\nSLA PW PBE PBE PBE Exchange-Correlation
{VALENCE} valence\n0.0 energy\n0.0 0.0 cutoffs\n3 l\n{len(R)} points\n0 {len(MOMENTA)} counts
</PP_HEADER>
<PP_MESH>\n<PP_R>\n{_values(R)}\n</PP_R>\n</PP_MESH>
<PP_NLCC>\n{_values(CORE)}\n</PP_NLCC>
<PP_LOCAL>\n{_values(2 * LOCAL)}\n</PP_LOCAL>
<PP_NONLOCAL>\n{projectors}<PP_DIJ>\n{len(ENERGIES)} entries\n{entries}\n</PP_DIJ>\n</PP_NONLOCAL>
"""


def psp8(atomic_number=12, extension=0):
    def table(*columns):
        rows = enumerate(zip(R, *columns, strict=True), start=1)
        return [f"{i} " + " ".join(f"{x:.12E}".replace("E", "D") for x in row) for i, row in rows]

    lines = [
        "a title",
        f"{atomic_number}.0 {VALENCE} 260101 zatom,zion,pspd",
        f"8 11 3 4 {len(R)} 0 pspcod,pspxc,lmax,lloc,mmax,r2well",
        "7.9 1.0 0.0 rchrg fchrg qchrg",
        "2 1 1 1 0 nproj",
        f"{extension} extension_switch",
    ]
    for l in range(4):
        own = [i for i, momentum in enumerate(MOMENTA) if momentum == l]
        lines += [" ".join(map(str, [l, *(ENERGIES[i] for i in own)]))]
        lines += table(*(SHAPES[i] for i in own))
    return "\n".join([*lines, "4", *table(LOCAL), *table(4 * np.pi * CORE), ""])
