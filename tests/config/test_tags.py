from uuid import UUID

import pytest

from lambdaloop.config.tags import Tag, parse_tag

GUID = "09087e75-8e5e-499b-954f-f2a9603db28a"
SPELLINGS = {
    "Loop0.PV": Tag("urn:dcs", "Loop0.PV"),
    "1001": Tag("urn:dcs", "1001"),
    "=10LAB10CT001": Tag("urn:dcs", "=10LAB10CT001"),
    "nsu=urn:dcs;s=Loop0.PV": Tag("urn:dcs", "Loop0.PV"),
    "ns=3;i=1001": Tag(3, 1001),
    " ns=03; i=01001 ": Tag(3, 1001),
    "i=2258": Tag(0, 2258),
    'ns=3;s="DB1"."a;b=c"': Tag(3, '"DB1"."a;b=c"'),
    "nsu=http://x/a%3Bb;i=7": Tag("http://x/a;b", 7),
    f"ns=1;g={GUID.upper()}": Tag(1, UUID(GUID)),
    "ns=1;b=AQI=": Tag(1, b"\x01\x02"),
}


@pytest.mark.parametrize(("text", "tag"), SPELLINGS.items())
def test_reads_each_spelling_and_its_own(text, tag):
    assert parse_tag(text, "urn:dcs") == tag
    assert parse_tag(str(tag)) == tag


def test_a_bare_tag_has_no_namespace_unless_given_one():
    assert parse_tag("Loop0.PV") == Tag(None, "Loop0.PV")


@pytest.mark.parametrize(
    "text",
    [
        *("", " ", "ns=2", "ns=2;Loop0.PV", "ns=2,s=PV", "NS=2;S=PV", "ns=two;s=PV", "ns=2;s="),
        *("ns=70000;i=1", "ns=2;i=PV", "ns=2;i=-1", "ns=2;i=4294967296", "ns=2;g=1", "ns=2;b=!"),
    ],
)
def test_refuses_what_is_nearly_a_node_id(text):
    with pytest.raises(ValueError, match=r"not a node id|empty"):
        parse_tag(text)
