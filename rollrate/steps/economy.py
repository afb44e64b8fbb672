"""The macro series, and the scenarios that carry them on."""

from rollrate.macro.market import Market
from rollrate.macro.scenario_tables import SCENARIO_CHANGES, SCENARIO_PATHS, SCENARIOS, build_scenarios
from rollrate.macro.series import MACRO, read_macro
from rollrate.panel.panel import Panel
from rollrate.settings import Settings
from rollrate.steps.step import Folders, step
from rollrate.tables import Frames


@step("economy", "reading the macro series", [MACRO])
def macro(folders: Folders, settings: Settings) -> Frames:
    return {"macro": read_macro(folders.macro, settings.macro)}


@step("economy", "laying out the scenarios", [SCENARIOS, SCENARIO_CHANGES, SCENARIO_PATHS])
def scenarios(panel: Panel, market: Market, folders: Folders, settings: Settings) -> Frames:
    return build_scenarios(panel, market, folders.scenarios, settings)
