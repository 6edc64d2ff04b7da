"""The files that `compare`, `convergence`, `analyze` and `check-cfl` write."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from transportcli import notices
from transportcli.casefile.overrides import folder_names
from transportcli.driver.solve import run_in_memory
from transportcli.io.csv_tables import Row, level_rows, profile_rows, run_rows
from transportcli.io.formats import to_toml, write_table
from transportcli.io.results_directory import ResultsDirectory
from transportcli.jobs.figure_files import check_plot_options, stills
from transportcli.jobs.interrupts import InterruptGuard
from transportcli.kernels.backend import Backend
from transportcli.model.case import Case
from transportcli.notices import Notice, environment
from transportcli.report.plot_data import SolutionView
from transportcli.results.analysis import (
    DispersionRelation,
    MatrixSummary,
    SchemeAnalysis,
    Spectrum,
)
from transportcli.results.convergence import ConvergenceResult
from transportcli.results.serialisation import as_stored, serialise
from transportcli.results.solution import Solution
from transportcli.results.study import Item, StudyReport
from transportcli.results.summary import RunSummary, StabilityCheck
from transportcli.results.units import units_of
from transportcli.simulation.setup import SimulationSetup
from transportcli.verification.dispersion_analysis import FourierMode, analyse, spectrum
from transportcli.verification.refinement_advice import for_study
from transportcli.verification.step_matrix import step_matrix, why_no_matrix


def _publish(
    folder: ResultsDirectory,
    names: Sequence[str],
    stop: InterruptGuard,
    write: Callable[[Path], StudyReport[Item]],
) -> StudyReport[Item]:
    """Call `write` on the draft folder, then publish its report and those of `names` that exist."""
    folder.check(names)
    with folder.opened() as draft:
        messages: dict[str, list[Notice]] = {}
        with environment.recording(messages, as_text=False):
            report = write(draft).with_messages(**messages)
        with stop.shield():
            stop.check()
            written = [name for name in names if (draft / name).exists()]
            return replace(report, files=folder.publish(written, serialise(report)))


def report_stability(
    report: StudyReport[StabilityCheck], out: Path, stop: InterruptGuard
) -> StudyReport[StabilityCheck]:
    return _publish(ResultsDirectory(out, "stability"), [], stop, lambda _: report)


def report_comparison(
    setups: Sequence[SimulationSetup],
    out: Path,
    backend: Backend,
    timed: bool,
    stop: InterruptGuard,
) -> StudyReport[RunSummary]:
    """Run each scheme, and publish compare.json, compare.csv and the figures."""
    case, folder = setups[0].case, ResultsDirectory(out, "compare")
    formats = case.output.formats
    check_plot_options(case)

    def write(draft: Path) -> StudyReport[RunSummary]:
        times = setups[0].mode.output_times() if {"gif", "html"} & set(formats) else []
        solutions = [_as_compared(run_in_memory(setup, backend, times)) for setup in setups]
        runs = [replace(solution.summary, units=units_of(solution.case)) for solution in solutions]
        write_table(draft / "compare.csv", run_rows(runs, timed))
        write_comparison("compare", formats, folder, solutions, case.title)
        return StudyReport(passed=all(run.passed for run in runs), runs=runs)

    names = ["compare.csv", *comparison_names("compare", formats, folder)]
    return _publish(folder, names, stop, write)


def _as_compared(solution: Solution) -> Solution:
    warnings = for_study(solution.summary.warnings, "comparison", keeps_scheme=True)
    return replace(solution, summary=replace(solution.summary, warnings=warnings))


def comparison_names(stem: str, formats: Collection[str], folder: ResultsDirectory) -> list[str]:
    """The files that `write_comparison` may write."""
    return [
        *stills(formats, stem, always=True),
        *stills(formats, f"{stem}-probes", always=True),
        *[f"{stem}.gif"] * ("gif" in formats),
        *[folder.report] * ("html" in formats),
    ]


def write_comparison(
    stem: str,
    formats: Collection[str],
    folder: ResultsDirectory,
    solutions: Sequence[Solution],
    title: str,
) -> None:
    """Write the figures and the report that compare several runs, in the draft folder."""
    from transportcli.report.figures.animation import animate
    from transportcli.report.figures.comparison import draw_comparison
    from transportcli.report.figures.series import common_probes, compare_probes

    def paths(stem: str) -> list[Path]:
        return [folder.draft / name for name in stills(formats, stem, always=True)]

    views = [SolutionView.of(solution) for solution in solutions]
    draw_comparison(views, paths(stem), title)
    if common_probes(views) and not views[0].grid.well_mixed:
        compare_probes(views, paths(f"{stem}-probes"), title)
    if "gif" in formats:
        animate(views, folder.draft / f"{stem}.gif", title)
    if "html" in formats:
        from transportcli.report.html.study_reports import write_comparison_report

        case_text = to_toml(views[0].case.source.document)
        write_comparison_report(folder.draft / folder.report, views, title, stem, case_text)


def report_convergence(
    cases: Sequence[Case],
    out: Path,
    stop: InterruptGuard,
    study: Callable[[Case], ConvergenceResult],
) -> StudyReport[ConvergenceResult]:
    """Run `study` on each case, and publish the errors, the orders and their figure."""
    from transportcli.report.figures.convergence import draw_convergence, draw_error_profiles

    case, folder = cases[0], ResultsDirectory(out, "convergence")
    pictures = stills(case.output.formats, "convergence", always=True)
    profiles = stills(case.output.formats, "errors", always=True)
    page = [folder.report] * ("html" in case.output.formats)

    def write(draft: Path) -> StudyReport[ConvergenceResult]:
        runs = [replace(study(variant), units=units_of(variant)) for variant in cases]
        if not draw_convergence(case, runs, [draft / name for name in pictures]):
            note = notices.studies.no_convergence_figure()
            runs[-1] = replace(runs[-1], notes=(*runs[-1].notes, note))
        if not case.grid.well_mixed:
            draw_error_profiles(case, runs, [draft / name for name in profiles])
            if rows := profile_rows(runs):
                write_table(draft / "errors.csv", rows)
        write_table(draft / "convergence.csv", level_rows(runs))
        if page:
            from transportcli.report.html.study_reports import write_convergence_report

            write_convergence_report(draft / page[0], case, runs, to_toml(case.source.document))
        return StudyReport(first=runs[0], runs=runs, passed=all(run.passed for run in runs))

    return _publish(
        folder, ["convergence.csv", "errors.csv", *pictures, *profiles, *page], stop, write
    )


def report_analysis(
    setups: Sequence[SimulationSetup], out: Path, stop: InterruptGuard
) -> StudyReport[SchemeAnalysis]:
    """Analyse each scheme, and publish its dispersion relation, spectrum and step matrix."""
    from transportcli.report.figures import analysis as figures

    methods, formats = [setup.method for setup in setups], setups[0].case.output.formats
    stems = folder_names(f"matrix-{m.label}" for m in methods) if setups[1:] else ["matrix"]
    waves, sweby, plane = (
        stills(formats, s, always=True) for s in ("waves", "limiter", "spectrum")
    )
    names = ["waves.csv", "spectrum.csv", *waves, *sweby, *plane]
    for stem in stems:
        names += [f"{stem}.mtx", f"{stem}-offset.mtx", *stills(formats, stem, always=True)]

    def write(draft: Path) -> StudyReport[SchemeAnalysis]:
        runs = [_analysis(setup, draft, stem) for setup, stem in zip(setups, stems, strict=True)]
        linear = [setup for setup in setups if setup.mode.steps and not setup.method.scheme.limited]
        linear = [setup for setup in linear if not setup.case.grid.well_mixed]
        if relations := [
            FourierMode.most_restrictive(setup).dispersion_relation() for setup in linear
        ]:
            figures.draw_waves(relations, [draft / name for name in waves])
            write_table(draft / "waves.csv", list(_wave_rows(relations)))
        if spectra := {setup.method.label: s for setup in setups if (s := spectrum(setup))}:
            figures.draw_spectra(spectra, [draft / name for name in plane])
            write_table(draft / "spectrum.csv", list(_spectrum_rows(spectra)))
        if limiters := {m.limiter_name: m.limiter for m in methods if m.limiter_name}:
            figures.draw_limiters(limiters, [draft / name for name in sweby])
        return StudyReport(first=runs[0], runs=runs)

    return _publish(ResultsDirectory(out, "analysis"), names, stop, write)


def _wave_rows(relations: Sequence[DispersionRelation]) -> Iterator[Row]:
    columns = ("scheme", "c", "d", "theta", "modulus", "relative_speed")
    for relation in relations:
        for c, d, *curves in relation.curves:
            for values in serialise(np.column_stack(curves)):
                yield dict(zip(columns, (relation.scheme, c, d, *values), strict=True))


def _spectrum_rows(spectra: Mapping[str, Spectrum]) -> Iterator[Row]:
    for label, (values, waves, gain) in spectra.items():
        first: Row = {"scheme": label, "of": "waves" if values is waves else "grid"}
        for z, size in zip(values.tolist(), serialise(gain(values)), strict=True):
            yield first | {"real": z.real, "imaginary": z.imag, "modulus": size}


def _analysis(setup: SimulationSetup, draft: Path, stem: str) -> SchemeAnalysis:
    """Analyse one scheme, and write its step matrix if it has one."""
    from scipy.io import mmwrite

    from transportcli.report.figures.analysis import draw_matrix

    analysis = replace(analyse(setup), units=units_of(setup.case))
    if reason := why_no_matrix(setup):
        return replace(analysis, no_matrix=reason.message)
    step = step_matrix(setup)
    for name, array in ((stem, step.matrix), (f"{stem}-offset", step.offset[:, None])):
        if name == stem or step.offset.any():
            with (draft / f"{name}.mtx").open("wb") as file:
                mmwrite(file, array, symmetry="general", precision=17)
    pictures = stills(setup.case.output.formats, stem, always=True)
    draw_matrix(setup.method.label, step, [draft / name for name in pictures])
    radius = None if step.eigenvalues is None else abs(step.eigenvalues).max()
    offset_file = f"{stem}-offset.mtx" if step.offset.any() else None
    matrix = MatrixSummary(f"{stem}.mtx", offset_file, step.offset.size, step.matrix.nnz, radius)
    return replace(analysis, matrix=as_stored(matrix))
