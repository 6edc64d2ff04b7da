"""Summaries and reports, laid out for a terminal 80 columns wide."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich.text import Text

from transportcli.cli.screen import facts, number, say, table
from transportcli.studies.measures import NORMS

Report = Mapping[str, Any]
_CHOSEN = {"name": "scheme", "limiter": "limiter", "time": "integrator", "dt": "step"}


def _method(scheme: Report) -> str:
    limiter = f" ({scheme['limiter']})" if scheme["limiter"] else ""
    chosen = ", ".join(_CHOSEN[key] for key in scheme["chosen"])
    return f"{scheme['name']}{limiter} with {scheme['time']}" + (
        f"; chosen for you: {chosen}" if chosen else ""
    )


def _verdict(stability: Report, more: str = "") -> Text:
    word, style = ("stable", "green") if stability["stable"] else ("UNSTABLE", "bold red")
    since = stability["first_violation"]
    return Text.assemble((word, style), f" from t = {since:.6g}" if since else "", more)


def _limit(stability: Report, digits: int = 4) -> str:
    largest = stability["max_dt"]
    return "no limit" if largest is None else number(largest, digits) if largest else "none"


def _place(place: Report) -> str:
    return ", ".join(f"{name} = {number(value)}" for name, value in place.items())


def show_run(summary: Report) -> None:
    stability, cells = summary["stability"], " x ".join(map(str, summary["grid"]["cells"]))
    step = f" of {number(summary['dt'])}" if summary["dt"] else ""
    numbers = [
        ("Courant", stability["courant"]),
        ("diffusion number", stability["diffusion_number"]),
    ]
    details = "".join(f", {name} {number(value, 3)}" for name, value in numbers if value)
    status = f"{summary['status']} at t = {number(summary['time'], 6)}"
    status = status.replace("blew-up", "FAILED (blew-up)")
    rows: list[tuple[str, str | Text]] = [
        ("method", _method(summary["scheme"])),
        (
            "run",
            f"{status}: {cells} cells, {summary['steps']} steps{step}, "
            f"{summary['seconds']:.2f} s ({summary['backend']})",
        ),
        ("stability", _verdict(stability, f"{details}; largest dt: {_limit(stability)}")),
    ]
    for name, field in summary["fields"].items():
        rows += [(name, _range(field)), *_field(field, summary["status"])]
    rows += [(name, _range(field)) for name, field in summary["derived"].items()]
    for probe, fields in summary["probes"].items():
        for name, peak in fields.items():
            when = number(peak["peak_time"])
            rows.append(
                ("probe", f"{probe}: {name} peaks at {number(peak['peak'], 6)} at t = {when}")
            )
    checked, failures = summary["expect"]["checked"], summary["expect"]["missed"]
    if checked and summary["status"] != "interrupted":
        rows.append(
            (
                "expected",
                Text(f"{checked - len(failures)} of {checked} met", "red" if failures else "green"),
            )
        )
    say(summary["title"], "bold")
    facts(rows)


def _range(field: Report) -> str:
    low, high = number(field["min"], 6), number(field["max"], 6)
    return f"min {low}, max {high} at {_place(field['max_at'])}"


def _field(field: Report, status: str) -> Iterator[tuple[str, str]]:
    if error := field["error"]:
        sizes = ", ".join(f"{norm.capitalize()} {number(error[norm])}" for norm in NORMS)
        yield "  error", f"{sizes} ({error['reference']})"
    elif status != "interrupted":
        yield "  error", "no exact solution is known; `convergence` estimates it"
    budget = field["budget"]
    terms = [("+", "inflow", "in"), ("-", "outflow", "out"), ("+", "source", "source")]
    noise = 1e-12 * max(abs(value or 0) for value in budget.values())
    flows = "".join(
        f" {sign} {number(budget[key])} {word}"
        for sign, key, word in terms
        if abs(budget[key] or 0) > noise
    )
    yield (
        "  mass",
        (
            f"{number(field['mass'], 6)} = {number(budget['initial'])} at first{flows}; "
            f"residual {number(budget['residual'], 2)}"
        ).replace("+ -", "- "),
    )


def _state(run: Report) -> str:
    if run["status"] not in ("ok", "steady"):
        return str(run["status"])
    return (
        "missed"
        if run["expect"]["missed"]
        else run["status"]
        if run["stability"]["stable"]
        else "unstable"
    )


def show_batch(runs: Sequence[Report]) -> None:
    rows = []
    for run in runs:
        field: Report = next(iter(run.get("fields", {}).values()), {})
        values = [
            run.get("stability", {}).get("courant"),
            field.get("max"),
            (field.get("error") or {}).get("l1"),
        ]
        cells = [run["name"], _state(run), *(number(value, 3) for value in values)]
        rows.append(([*cells, "yes" if run["passed"] else "NO"], not run["passed"]))
    table(["run", "status", "Courant", "max", "L1 error", "passed"], rows)
    say(f"{sum(run['passed'] for run in runs)} of {len(runs)} passed", "bold")


def show_comparison(runs: Sequence[Report]) -> None:
    say(runs[0]["title"], "bold")
    for name in runs[0]["fields"]:
        known = [run["fields"][name]["error"] for run in runs if run["fields"][name]["error"]]
        say(
            f"{name}, against: {known[0]['reference']}"
            if known
            else f"{name}: no exact solution is known"
        )
        errors, others = [], []
        for run in runs:
            field, faulty = run["fields"][name], _state(run) not in ("ok", "steady")
            label = run["scheme"]["label"] + (f" ({_state(run)})" if faulty else "")
            errors.append(
                ([label, *(number((field["error"] or {}).get(n)) for n in NORMS)], faulty)
            )
            cells = [number(field[key]) for key in ("min", "max", "total_variation")]
            cells += [number(field["budget"]["residual"], 1), f"{run['seconds']:.2f}"]
            others.append(([label, *cells], faulty))
        if known:
            table(["scheme", "L1 error", "L2 error", "Linf error"], errors)
            say("")
        table(["scheme", "min", "max", "variation", "residual", "seconds"], others)
    _peaks("scheme", [(run["scheme"]["label"], run["probes"]) for run in runs])


def _peaks(heading: str, runs: Sequence[tuple[str, Report]]) -> None:
    rows = [
        (
            [f"{name} at {probe}", label, number(found["peak"], 6), number(found["peak_time"], 6)],
            False,
        )
        for probe, fields in runs[0][1].items()
        for name in fields
        for label, probes in runs
        for found in [probes[probe][name]]
    ]
    if rows:
        say("")
        table(["probe", heading, "peak", "at t"], rows, words=2)


def show_stability(title: str, report: Report) -> None:
    rows: list[tuple[str, str | Text]] = [
        ("method", _method(report["scheme"])),
        ("dt", number(report["dt"], 6)),
    ]
    for key, label in (
        ("courant", "Courant number"),
        ("diffusion_number", "diffusion number"),
        ("cell_peclet", "cell Peclet number"),
        ("stiffness", "stiffness number"),
    ):
        if report[key] or key == "courant":
            place = report["worst"].get(key)
            rows.append(
                (label, number(report[key], 6) + (f", worst at {_place(place)}" if place else ""))
            )
    kinds = "; ".join(f"{k}: {'yes' if report[k.lower()] else 'no'}" for k in ("monotone", "TVD"))
    paste = f"  (--set time.dt={report['max_dt']:.10g})" if report["max_dt"] else ""
    rows += [("criterion", report["criterion"]), ("bounds", kinds)]
    rows += [("largest stable dt", _limit(report, 6) + paste), ("verdict", _verdict(report))]
    say(title, "bold")
    facts(rows)
    say(report["reason"])


def show_sweep_stability(title: str, reports: Sequence[Report]) -> None:
    say(title, "bold")
    rows = [
        (
            [
                one["name"],
                "stable" if one["stable"] else "UNSTABLE",
                number(one["courant"]),
                number(one["diffusion_number"]),
                _limit(one),
                "yes" if one["tvd"] else "no",
            ],
            not one["stable"],
        )
        for one in reports
    ]
    table(["member", "verdict", "Courant", "diffusion", "max dt", "TVD"], rows)
    say("Criterion: " + "; ".join(dict.fromkeys(one["criterion"] for one in reports)) + ".")


def show_convergence(report: Report) -> None:
    say(f"{report['scheme']}: expected order {report['expected_order']:g}", "bold")
    say(f"Reference: {report['reference']}; {report['dt_rule']}.")
    for name in report["levels"][0]["error"]:
        rows = []
        for level in report["levels"]:
            cells = [
                str(level["cells"]) + ("" if level["stable"] else "!"),
                number(level["dt"], 3),
            ]
            for norm in NORMS:
                error, order = (
                    level["error"][name][norm],
                    level["order"] and level["order"][name][norm],
                )
                cells += [
                    "-" if error is None else f"{error:.3e}",
                    "" if order is None else f"{order:.2f}"[:5],
                ]
            rows.append((cells, not level["stable"]))
        headers = [word for norm in NORMS for word in (f"{norm.capitalize()} of {name}", "order")]
        table(["cells", "dt", *headers], rows, words=0)
    _peaks("cells", [(str(level["cells"]), level["probes"]) for level in report["levels"]])
    for note in report["notes"]:
        say(note)
    if found := report["tolerance"]:
        goal = f"An error of {found['wanted']:g} in {found['norm'].capitalize()}"
        if found["cells"] is None:
            say(f"{goal} is out of reach: the error has stopped falling. Try --norm l1.", "bold")
        else:
            how = "is met with" if found["met"] else "was not tried: it would take about"
            cost = f"{found['cells']} cells and {found['steps']} steps"
            step = f" of {found['dt']:.6g}" if found["dt"] else ""
            say(f"{goal} {how} {cost}{step}, in {found['seconds']:.3g} s.", "bold")
    say("")


def show_analysis(report: Report) -> None:
    numbers = f"c = {number(report['courant'])}, d = {number(report['diffusion_number'])}"
    say(f"{report['scheme']} at {numbers}", "bold")
    rows: list[tuple[str, str | Text]] = [
        ("order", str(report["order"])),
        ("stability", _verdict(report["stability"])),
    ]
    if report["weights"] is None:
        rows.append(
            ("limiter", f"{report['limiter']}, {'' if report['limiter_is_tvd'] else 'not '}TVD")
        )
    else:
        terms = (
            f"{number(weight, 6)} u[j{int(offset):+d}]".replace("j+0", "j")
            for offset, weight in report["weights"].items()
        )
        left = "new u[j]" if report["weights_of"] == "step" else "dt du[j]/dt"
        rows += [
            ("weights", f"{left} = {' + '.join(terms) or 0}".replace("+ -", "- ")),
            ("largest |G|", number(report["max_gain"], 8)),
            ("modified equation", "u_t + v u_x = (D + a) u_xx + b u_xxx + ..."),
            ("  diffusion a", number(report["numerical_diffusion"], 6)),
            ("  dispersion b", number(report["dispersion"], 6)),
        ]
    if matrix := report["matrix"]:
        radius = matrix["spectral_radius"]
        spectrum = (
            "too large for eigenvalues" if radius is None else f"spectral radius {radius:.8g}"
        )
        rows.append(("matrix", f"{matrix['size']} rows, {matrix['entries']} entries, {spectrum}"))
    facts(rows)
    for note in filter(None, [*report["notes"], report.get("no_matrix")]):
        say(note)
    say("")
