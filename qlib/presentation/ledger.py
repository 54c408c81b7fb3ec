"""The ledger: a chapter's record of each result of its source, checked as the chapter runs."""

import hashlib
import html
import json
import re
import sys
from typing import Any

import numpy as np
from IPython.display import display

from qlib import validation
from qlib.frozen import brief
from qlib.simulation import Estimate

SOURCES = ("batch", "productform", "blocking", "modulated", "gated", "forkjoin", "book")
SEVERITIES = ("major", "moderate", "minor")
STANDARD_ERRORS = 4.0


class CheckFailed(AssertionError):
    """Two routes to one value disagree, or a form said to be wrong is not."""


class Ledger:
    """Records results of one source. Each call shows one line, or raises `CheckFailed`.

    Parameters
    ----------
    source : str
        The topic, or "book" for a result that belongs to no single source.

    Notes
    -----
    `item` is the source's own label, such as "Prop. 4.2.3". `claim` is one plain sentence that
    can be read alone, and `routes` names the two routes, as in "formula against simulation".

    Values are compared in one of three ways, by their type:

    - numbers or arrays: the largest difference, relative to the independent value unless
      ``absolute=True``, must not exceed `tolerance`;
    - an `Estimate` from `batch_means` as the independent value: at most four standard errors;
    - sympy expressions or matrices: the difference must simplify to zero.
    """

    def __init__(self, source: str) -> None:
        self.source = validation.choice("source", source, SOURCES)

    def reproduced(
        self,
        item: str,
        claim: str,
        value: Any,
        independent: Any,
        *,
        routes: str,
        tolerance: float = 1e-9,
        absolute: bool = False,
    ) -> None:
        """Record a result of the source that an independent route confirms."""
        found = _check(item, value, independent, tolerance, absolute)
        self._show("reproduced", item, claim, routes=routes, **found)

    def extended(
        self,
        item: str,
        claim: str,
        value: Any,
        independent: Any,
        *,
        routes: str,
        tolerance: float = 1e-9,
        absolute: bool = False,
    ) -> None:
        """Record a result beyond the source, checked in the same way."""
        found = _check(item, value, independent, tolerance, absolute)
        self._show("extended", item, claim, routes=routes, **found)

    def corrected(
        self,
        item: str,
        claim: str,
        *,
        printed: Any,
        corrected: Any,
        independent: Any,
        routes: str,
        severity: str,
        tolerance: float = 1e-9,
        absolute: bool = False,
    ) -> None:
        """Record a correction: `printed` must fail the check that `corrected` passes.

        `severity` is "major" if a main result changes, "moderate" if a formula gives a wrong
        number, and "minor" for a slip that goes no further.
        """
        severity = validation.choice("severity", severity, SEVERITIES)
        found = _check(item, corrected, independent, tolerance, absolute)
        miss = _compare(printed, independent, tolerance, absolute)
        if miss["difference"] <= miss["tolerance"]:
            raise CheckFailed(f"{item}: the printed form passes, so it needs no correction")
        self._show(
            "corrected",
            item,
            claim,
            routes=routes,
            severity=severity,
            printed_difference=miss["difference"] if np.isfinite(miss["difference"]) else None,
            values=_worst_values(printed, corrected, independent),
            **found,
        )

    def ordered(self, item: str, claim: str, smaller: Any, larger: Any, *, routes: str) -> None:
        """Record an inequality of the source: `smaller` is nowhere above `larger`."""
        excess = float(np.max(np.subtract(smaller, larger)))
        if not excess <= 0:
            raise CheckFailed(f"{item}: the inequality fails by {excess:.3g}")
        self._show(
            "reproduced", item, claim, routes=routes, measure="order", difference=0.0, tolerance=0.0
        )

    def drawn(self, item: str, claim: str) -> None:
        """Record a figure of the source that the chapter redraws."""
        self._show("drawn", item, claim)

    def read(self, item: str, claim: str, *, slip: bool = False) -> None:
        """Record a proof step, or with `slip` a mistake, that no computation tests."""
        self._show("read", item, claim, **({"severity": "minor"} if slip else {}))

    def _show(self, status: str, item: str, claim: str, **details: Any) -> None:
        record = {"source": self.source, "item": item, "status": status, "claim": claim, **details}
        slug = re.sub(r"[^a-z0-9]+", "-", item.lower()).strip("-")
        digest = hashlib.sha256(f"{self.source} {status} {claim}".encode()).hexdigest()[:6]
        record["anchor"] = f"ledger-{slug}-{digest}"
        record["evidence"] = evidence = _evidence(record)
        markup = (
            f'<p class="ledger ledger-{status}" id="{record["anchor"]}" '
            f'data-ledger="{html.escape(json.dumps(record, allow_nan=False))}">'
            f'<span class="ledger-status">{status}</span> <b>{html.escape(item)}.</b> '
            f"{html.escape(claim)} <small>{html.escape(evidence)}</small></p>"
        )
        text = f"[{status}] {item}. {claim} {evidence}".strip()
        display({"text/html": markup, "text/plain": text}, raw=True)


def _is_symbolic(value: Any) -> bool:
    sympy = sys.modules.get("sympy")
    if isinstance(value, list | tuple) and not isinstance(value, Estimate):
        return any(_is_symbolic(part) for part in value)
    return sympy is not None and isinstance(value, sympy.Basic | sympy.MatrixBase)


def _compare(value: Any, independent: Any, tolerance: float, absolute: bool) -> dict[str, Any]:
    if _is_symbolic(value) or _is_symbolic(independent):
        import sympy

        pairs = zip(sympy.flatten([value]), sympy.flatten([independent]), strict=True)
        unequal = sum(sympy.simplify(sympy.expand(left - right)) != 0 for left, right in pairs)
        return {"measure": "symbolic", "difference": float(unequal), "tolerance": 0.0}
    if isinstance(independent, Estimate):
        measure, tolerance = "standard errors", STANDARD_ERRORS
        independent, scale = independent
    else:
        measure = "absolute" if absolute else "relative"
        scale = 1.0 if absolute else np.abs(np.asarray(independent, dtype=complex))
    ours, theirs = np.asarray(value, dtype=complex), np.asarray(independent, dtype=complex)
    if not ours.size or (theirs.ndim and ours.shape != theirs.shape):
        raise CheckFailed(f"cannot compare shapes {ours.shape} and {theirs.shape}")
    with np.errstate(all="ignore"):
        gaps = np.where(ours == theirs, 0, np.abs(ours - theirs) / scale)
    return {"measure": measure, "difference": float(gaps.max()), "tolerance": tolerance}


def _check(
    item: str, value: Any, independent: Any, tolerance: float, absolute: bool
) -> dict[str, Any]:
    found = _compare(value, independent, tolerance, absolute)
    if not found["difference"] <= found["tolerance"]:
        raise CheckFailed(
            f"{item}: {brief(value, 12)} against {brief(independent, 12)}; the difference "
            f"({found['measure']}) is {found['difference']:.3g}, over {found['tolerance']:g}"
        )
    return found


def _worst_values(printed: Any, corrected: Any, independent: Any) -> dict[str, str]:
    """Show the three values where the printed form is furthest out."""
    values = [printed, corrected, getattr(independent, "mean", None)]
    if not isinstance(independent, Estimate):
        values[2] = independent
    if any(_is_symbolic(value) for value in values):
        shown = [str(value) for value in values]
    else:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=complex) for value in values))
        with np.errstate(all="ignore"):
            worst = np.abs(arrays[0] - arrays[2]).argmax()
        shown = [f"{np.real_if_close(array.flat[worst]).item():.6g}" for array in arrays]
    return dict(zip(("printed", "corrected", "independent"), shown, strict=True))


def _evidence(record: dict[str, Any]) -> str:
    if "measure" not in record:
        return ""
    difference, tolerance = record["difference"], record["tolerance"]
    outcome = {
        "symbolic": "identical",
        "order": "the inequality holds",
        "standard errors": f"{difference:.1f} standard errors apart, limit {tolerance:g}",
    }.get(
        record["measure"], f"{record['measure']} difference {difference:.0e}, limit {tolerance:g}"
    )
    # A leading symbol, such as k, keeps its case.
    routes = re.sub(r"^[a-z](?=[a-z]{2})|^a(?= )", lambda first: first[0].upper(), record["routes"])
    text = f"{routes}: {outcome.replace('0e+00', '0')}."
    if "values" in record and record["measure"] != "symbolic":
        values = record["values"]
        text = (
            f"As printed {values['printed']}, corrected {values['corrected']}, "
            f"independently {values['independent']}. {text}"
        )
    return text
