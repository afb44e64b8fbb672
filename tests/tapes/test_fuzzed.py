"""What the fuzzer has found, and that its targets still read their sound inputs."""

import pytest

from rollrate.errors import InputError
from tests.trials import parsers

FOUND = {
    "mapping.months.1503-01": f"{parsers.WIDE_SETTINGS.replace('2024-01', '1503-01')}\f{parsers.WIDE}",
    "later as_of in book.toml": f'as_of = "2023-12"\n{parsers.WIDE_SETTINGS}\f{parsers.WIDE}',
}


@pytest.mark.parametrize("message", FOUND)
def test_a_finding_is_now_a_clear_refusal(message):
    with pytest.raises(InputError, match=message):
        parsers.read_mapped(FOUND[message].encode())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sound_input_reaches_the_panel_in_the_fuzzers_target():
    for name, rows in (("mappings", [4, 3]), ("xml", [2, 2])):
        target, seeds = parsers.TARGETS[name]
        assert [sum(len(frames.get("panel", ())) for frames in target(seed)) for seed in seeds()] == rows
