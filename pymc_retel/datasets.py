"""The two public data sets that the method's paper analyses.

Each file is downloaded once and cached. To work offline, put it in a folder and name
that folder in the environment variable ``PYMC_RETEL_DATA``.
"""

import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pooch

__all__ = ["income", "lifespan"]

_HOST = "https://raw.githubusercontent.com"


class _Download(NamedTuple):
    path: str
    sha256: str


_INCOME = _Download(
    "markean/retel/d0506611100a3dc2140b6d71d12a93b334cc5e3f/data-raw/income.csv",
    "1f7f44e261d702183e160b8dd595b7a540fdb2c129464df6df98511dd5a202fa",
)
_LIFESPAN = _Download(
    "JonasMoss/univariateML/c0b9949bbc2201e8a51dc7f04b06931b8627bfe1/data_raw/egypt_livesdata.txt",
    "23a040e9709470f46c0bdb1e784c933fd37fcb251318616f7f2f571307ca583b",
)


def income() -> pd.DataFrame:
    """Load incomes in the 50 US states and the District of Columbia.

    The data are from the US Census Bureau and the Bureau of Economic Analysis, by way
    of the R package ``retel``.

    Returns
    -------
    DataFrame
        ``state``; the median income of four-person families, ``mi_1979`` and
        ``mi_1989``; and income per head, ``pci_1979`` and ``pci_1989``.

    Examples
    --------
    >>> pr.datasets.income().shape
    (51, 5)
    """
    return pd.read_csv(_fetch(_INCOME))


def lifespan() -> pd.DataFrame:
    """Load ages at death in Roman-era Egypt.

    The data are from Pearson (1902), as transcribed by Claeskens and Hjort, by way of
    the R package ``univariateML``.

    Returns
    -------
    DataFrame
        ``age`` in years and ``sex``, for 82 men and 59 women.

    Examples
    --------
    >>> int(pr.datasets.lifespan()["age"].between(10, 25).sum())
    49
    """
    ages = pd.read_csv(_fetch(_LIFESPAN), comment="#", names=["age"])
    return ages.assign(sex=pd.Categorical(["male"] * 82 + ["female"] * 59))


def _fetch(source: _Download) -> Path:
    url, name = f"{_HOST}/{source.path}", Path(source.path).name
    if folder := os.environ.get("PYMC_RETEL_DATA"):
        path = Path(folder).expanduser() / name
        if not path.is_file():
            raise FileNotFoundError(
                f"PYMC_RETEL_DATA names {folder}, which has no {name}. Save {url} there, or unset "
                "the variable to download it."
            )
        if pooch.file_hash(str(path)) != source.sha256:
            raise ValueError(f"{path} fails its SHA-256 check. Replace it with {url}, unedited.")
        return path
    try:
        return Path(pooch.retrieve(url, source.sha256, name, pooch.os_cache("pymc_retel")))
    except OSError as error:
        raise ConnectionError(
            f"Could not download {url} into the cache. If you are offline, copy that file into a "
            "folder and set the environment variable PYMC_RETEL_DATA to the folder."
        ) from error
