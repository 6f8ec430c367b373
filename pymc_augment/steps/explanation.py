"""How the table of `explain` reads in a terminal and in a notebook."""

import shutil
import textwrap
from html import escape

import pandas as pd

LEFT, GIVEN = "PyMC", "given to this step"
"""The step of a variable that none takes, and the reason of one that another package's takes."""
_WIDEST = 100
_BRIEF, _WITH_MOVES = ["step", "reason"], ["step", "reason", "block", "role", "moves"]
_TUNING_DECIDES = (
    "Tuning decides how often each move runs. A ? marks one that the fit may not need."
)
# The table's own words are kept for programs that look for them.
_PLAINLY = {"Gaussian block": "coefficients", "moved with the block": "inner parameter"}


class Explanation(pd.DataFrame):  # type: ignore[misc]
    """A table of each variable's step and reason, which shows itself as a summary.

    Whatever is computed from it is a plain ``DataFrame``.
    """

    remark = ""

    def __repr__(self) -> str:
        if not self._is_intact():
            return str(super().__repr__())
        width = min(shutil.get_terminal_size().columns, _WIDEST)
        lines = textwrap.wrap(self._headline(), width)
        for step, groups in self._grouped().items():
            lines += ["", "Left to PyMC" if step == LEFT else step]
            column = max(map(len, groups))
            for reason, names in groups.items():
                lead = "  " if step == LEFT else f"  {reason:<{column}}  "
                text = f"{names}: {reason}" if step == LEFT else names
                rest = " " * max(len(lead), 4)
                lines += textwrap.wrap(
                    text, width, initial_indent=lead, subsequent_indent=rest, break_long_words=False
                )
        for block, by_moves in self._by_block().items():
            lines += ["", block]
            for moves, members in by_moves.items():
                text = f"{', '.join(members)}: {moves}"
                lines += textwrap.wrap(text, width, initial_indent="  ", subsequent_indent="    ")
        if self._by_block():
            lines += ["", *textwrap.wrap(_TUNING_DECIDES, width)]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if not self._is_intact():
            return super()._repr_html_()
        rows = [_cells("th", "step", "variables", "role, or why they are left")]
        for step, groups in self._grouped().items():
            for n, (reason, names) in enumerate(groups.items()):
                rows.append(_cells("td", "" if n else step, names, reason))
        html = f"<p>{escape(self._headline())}</p><table>{''.join(rows)}</table>"
        if not self._by_block():
            return html
        rows = [_cells("th", "block", "variables", "role; moves")]
        for block, by_moves in self._by_block().items():
            for n, (moves, members) in enumerate(by_moves.items()):
                rows.append(_cells("td", "" if n else block, ", ".join(members), moves))
        return f"{html}<table>{''.join(rows)}</table><p>{_TUNING_DECIDES}</p>"

    def _by_block(self) -> dict[str, dict[str, list[str]]]:
        """Return the names of each block and list of moves, if the table has those."""
        found: dict[str, dict[str, list[str]]] = {}
        if "moves" in self.columns:
            for name, block, role, moves in self[["block", "role", "moves"]].itertuples():
                if block:
                    words = f"{role}; {moves}" if role else moves
                    found.setdefault(block, {}).setdefault(words, []).append(str(name))
        return found

    def _is_intact(self) -> bool:
        return list(self.columns) in (_BRIEF, _WITH_MOVES) and len(self) > 0

    def _headline(self) -> str:
        total, left = len(self), int(((self["step"] == LEFT) | (self["reason"] == GIVEN)).sum())
        if left == 0:
            return f"pymc_augment takes every variable. {self.remark}".strip()
        if left == total:
            return "pymc_augment takes no variable, so expect no gain: pma.sample runs pm.sample."
        others = "the other" if left == 1 else "the others"
        taken = f"{total - left} of {total} variables"
        usual = f"NUTS or PyMC's steps sample {others} in the same run."
        return f"pymc_augment takes {taken}. {self.remark or usual}"

    def _grouped(self) -> dict[str, dict[str, str]]:
        """Return the names of each step and reason. PyMC's come last, where the eye ends."""
        groups: dict[str, dict[str, list[str]]] = {}
        rows = zip(self.index, self["step"], self["reason"], strict=True)
        for name, step, reason in sorted(rows, key=lambda row: row[1] == LEFT):
            role = _PLAINLY.get(reason, str(reason))
            groups.setdefault(str(step), {}).setdefault(role, []).append(str(name))
        return {
            step: {reason: ", ".join(names) for reason, names in by_reason.items()}
            for step, by_reason in groups.items()
        }


def _cells(tag: str, *texts: str) -> str:
    style = 'style="text-align: left; vertical-align: top"'
    return "<tr>" + "".join(f"<{tag} {style}>{escape(text)}</{tag}>" for text in texts) + "</tr>"
