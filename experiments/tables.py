"""Result tables that are written row by row, so that an interrupted experiment goes on where it stopped."""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from qsclearn.io.files import write_text

RESULTS = Path(__file__).parent / "results"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
Row = dict[str, Any]


def complete(name: str, cases: Iterable[Row], measure: Callable[..., Row | list[Row]]) -> pd.DataFrame:
    """results/NAME.csv, after `measure(**case)` for each case that it lacks. Delete it to start afresh."""
    path = RESULTS / f"{name}.csv"
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    for case in cases:
        if any(all(row[key] == value for key, value in case.items()) for row in rows):
            continue
        found = measure(**case)
        rows += [case | row for row in (found if isinstance(found, list) else [found])]
        write_text(path, pd.DataFrame(rows).to_csv(index=False, float_format="%.6g"))
        print(name, json.dumps(rows[-1], default=str), flush=True)
    return pd.DataFrame(rows)


def run_sections(name: str, sections: dict[str, tuple[Callable[..., Any], Iterable[Row]]], doc: str) -> None:
    """Complete the tables that the command line names. A section is a measure and its cases."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", choices=[*sections, []], help="default: all")
    for section in parser.parse_args().sections or sections:
        measure, cases = sections[section]
        print(complete(f"{name}_{section.replace('-', '_')}", cases, measure).to_string())
