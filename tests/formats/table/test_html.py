"""A saved page gives its visible text and its tables, on the lines that they have in the file."""

import pytest

from jorbit.formats.table.decoding import Text
from jorbit.formats.table.html import read_page
from jorbit.formats.table.reporting import Log


def page_of(markup):
    return read_page(Text(markup.encode(), Log("page.html")))


@pytest.mark.parametrize(
    ("markup", "shown"),
    [
        ("a<!-- one\ntwo -->b<a\nhref='x'>c</a>", "a\nb\nc"),
        ("<script>\nif (a<b) show('<tr>')\n</script>a", "\n\na"),
        ("a<br>b<br/>\nc", "a\nb\nc"),
        ("<pre>q<a &amp;&nbsp;e < 1</pre>", "q<a & e < 1"),
        ("a<![unknown[ b ]]>c", "ac"),
        ("a<!-- never closed <b>c</b>", "a"),
    ],
)
def test_only_visible_text_is_kept_and_lines_keep_their_numbers(markup, shown):
    assert str(page_of(markup).text) == shown


def test_rows_and_cells_need_no_end_tags():
    page = page_of(
        "<h3>(433) <i>Eros</i></h3><h3>Orbit</h3>\n"
        "<TABLE><TR><TH>a<TH>b<TH>c\n"
        "<tr><td>1<td><b>2</b>\n.5<td>\n"
        "<tr><td>too short</table>\n"
        "<table><tr><td>e<td>0.2"
    )
    assert page.title == "(433) Eros"
    assert page.records() == [[(3, {"a": "1", "b": "2 .5", "c": ""})], [(6, {"e": "0.2"})]]
