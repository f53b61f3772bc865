"""Impact probabilities of real objects and an exercise, beside the published ones. It reads ../shared."""

import json
import time

import jorbit
from experiments.harness import ROOT, print_machine, print_table, read_settings
from jorbit.formats import format_date

settings, data, rows = read_settings(__file__), ROOT.parent / "shared/data", []
print_machine()
for case in settings["cases"]:
    path, start, work = data / case["file"], time.perf_counter(), time.process_time()
    source = jorbit.read_observations(path) if "errors" in case else jorbit.read_orbits(path)
    options = {"error_model": case.get("errors"), "completeness": settings["completeness"]}
    [found] = jorbit.impact_risk(source, case["stop"], **options)
    times = f"{time.perf_counter() - start:.0f} s", f"{time.process_time() - work:.0f} s"
    rows.append([found.name, case["stop"], f"{found.probability:.3g}", case["published"], *times])
    print(found, *(f"  {risk.entry}" for risk in found.risks if risk.entry), sep="\n", flush=True)
    if "picture" in case:
        jorbit.plots.save(jorbit.plots.target_plane_figure(found), ROOT / case["picture"])
    for row in json.loads(path.read_text()).get("vi_data", ()) if path.suffix == ".json" else ():
        if float(row["ip"]) >= 1e-7 and (day := row["date"][:10]) < case["stop"]:
            ours = [
                f"{one.probability:.1e}"
                for one in found.risks
                if format_date(one.jd_tdb)[:7] == day[:7]
            ]
            print(
                f"  JPL has {row['ip']} on {day}; in that month we have {', '.join(ours) or 'none'}"
            )
print()
print_table(["object", "until", "probability in all", "published", "time", "CPU time"], rows)
