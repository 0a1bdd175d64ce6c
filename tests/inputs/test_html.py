from xml.etree import ElementTree

from sb3_vac.inputs import html

TEXT = "<b a='1' c=\"2\">&amp;"


def test_text_stays_text_wherever_it_is_put():
    parts = [html.table([TEXT], [[TEXT, TEXT]]), html.bullets([TEXT]), html.tag("a", TEXT, href=TEXT), TEXT]
    page = html.page(TEXT, parts)
    body = ElementTree.fromstring(page[page.index("<body") :].removesuffix("</html>\n"))
    assert [text.strip() for text in body.itertext() if text.strip()] == [TEXT] * 7
    assert body.find("a").get("href") == TEXT
    assert "<b " not in page
