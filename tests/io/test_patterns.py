import re

import pytest

from torchbiq.io.metadata import patterns, statements

NAMED = {name: value for name, value in vars(patterns).items() if isinstance(value, re.Pattern)}
NAMED |= patterns.CRYSTAL_SYSTEMS


@pytest.mark.parametrize("name", NAMED)
def test_a_pattern_finds_its_example_and_not_its_near_miss(name):
    pattern = NAMED[name]
    (example,) = [example for example in patterns.EXAMPLES if example.pattern is pattern]
    assert pattern.search(example.matches)
    assert not pattern.search(example.misses)


def test_statements_has_no_pattern_without_examples():
    for value in vars(statements).values():
        assert not isinstance(value, re.Pattern)
