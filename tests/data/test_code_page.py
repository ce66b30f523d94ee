import gzip

import pandas as pd
import pyarrow as pa
import pytest

from raysolve import DataWarning, InputError
from raysolve.data import load, read

WESTERN = [
    "Zürich Köln Gießen Österreich",
    "café Besançon Noël cœur «\u00a0été\u00a0» l\u2019École créée",
    "España Cádiz ¿Qué? 1º Niño",
    "São Conceição Évora SÃO",
    "Århus Malmö Tromsø Hämeenlinna Pääkaupunki",
    "Reykjavík Þingvellir Ísafjörður",
    "€uro £m 20°C m² m³ µg/l Brand™ “quoted” a\u2013b",
    "Škoda città perché",
]
OTHERS = {
    "cp1251": "Москва Омск",
    "koi8-r": "Москва Омск",
    "cp1253": "Αθήνα Πάτρα",
    "cp1255": "חיפה ירושלים",
    "cp1256": "القاهرة دبي",
    "cp1250": "Kraków Łódź Wrocław",
    "iso8859-2": "Plzeň Příbram Budějovice",
    "cp1254": "İzmir Muğla Eskişehir Çorum",
    "cp1257": "Rīga Klaipėda Liepāja Šiauliai",
    "cp850": "Köln Genève Orléans",
    "mac-roman": "Zürich Köln",
    "shift-jis": "東京 大阪 さいたま",
    "gbk": "北京 上海",
    "euc-kr": "서울 부산",
    "cp874": "กรุงเทพ ภูเก็ต",
}


def table(words):
    return "city,y\n" + "".join(f"{word},{k % 2}\n" for k, word in enumerate(words.split(" ")))


@pytest.mark.parametrize("words", WESTERN)
def test_western_text_is_read_as_code_page_1252(write, words):
    data = load(read(write("a.csv", table(words), "cp1252"), target="y"))
    assert set(data.encoder.levels["city"]) == set(words.split(" "))
    with pytest.warns(DataWarning, match=r"a\.csv is not UTF-8, so code page 1252"):
        data.repairs.warn("a.csv")


@pytest.mark.parametrize("encoding", OTHERS)
def test_other_code_pages_are_refused_until_named(write, encoding):
    path = write("a.csv", table(OTHERS[encoding]), encoding)
    with pytest.raises(InputError, match=r"line 2.*'city' is not UTF-8.*encoding="):
        load(read(path, target="y"))
    data = load(read(path, target="y", encoding=encoding))
    assert set(data.encoder.levels["city"]) == set(OTHERS[encoding].split())
    assert not data.repairs.assumed_words


def test_the_header_and_the_numbers_of_excels_csv(write):
    content = "Größe;Preis €;y\r\n1\u00a0234,5;2,5;1\r\n7;3;0\r\n".encode("cp1252")
    for path in (write("a.csv", content), write("a.csv.gz", gzip.compress(content))):
        data = load(read(path, target="y"))
        assert data.encoder.columns == ["Größe", "Preis €"]
        assert data.X.tolist() == [[1234.5, 2.5], [7, 3]]
        assert data.repairs.assumed_words == {str(path): "Größe"}


@pytest.mark.parametrize(
    ("others", "cell"),
    [
        ("Köln Malmö", b"Z\xfcrich"),
        ("Köln Malmö", b"Z\xc3rich"),
        ("Москва Омск", b"Z\xfcrich"),
        ("東京 大阪", b"\xe6\x9d"),
    ],
)
def test_damaged_utf8_is_refused_at_the_cell(write, others, cell):
    path = write("a.csv", table(others).encode() + cell + b",1\n")
    with pytest.raises(InputError, match=r"line 4.*though other cells are\. It is damaged"):
        load(read(path, target="y"))


@pytest.mark.parametrize("cell", [b"Z\xc3rich", b"Z\xbcrich", b"caf\xc3", b"it\xe2\x80s", b"\x81"])
def test_half_a_character_is_no_code_page(write, cell):
    with pytest.raises(InputError, match=r"line 2.*not UTF-8"):
        load(read(write("a.csv", b"city,y\n" + cell + b",1\n"), target="y"))


def test_a_file_that_is_said_to_be_utf8_is_not_guessed_at(write):
    content = table("Zürich").encode("cp1252")
    with pytest.raises(InputError, match="not UTF-8"):
        load(read(write("a.csv", b"\xef\xbb\xbf" + content), target="y"))
    with pytest.raises(InputError, match="not UTF-8"):
        load(read(write("b.csv", content), target="y", encoding="utf-8"))


def test_an_unknown_code_page_matters_only_in_columns_that_are_used(write):
    path = write("a.csv", "city,x,y\nМосква,1,1\n", "cp1251")  # noqa: RUF001
    assert load(read(path, target="y", drop="city")).X.tolist() == [[1]]
    with pytest.raises(InputError, match="line 1: the header is not UTF-8"):
        load(read(write("b.csv", "город,y\n1,1\n", "cp1251"), target="y"))


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(2), pa.binary_view()])
def test_binary_columns_get_no_advice_on_code_pages(kind):
    cells = pa.array([b"\x89P", b"\xff\xd8"], kind)
    for frame in (pa.table({"photo": cells}), pd.DataFrame({"photo": cells.to_pylist()})):
        with pytest.raises(InputError, match=r"'photo' holds .*binary.* name it in drop") as found:
            load(read(frame), need_target=False)
        assert "encoding" not in str(found.value)
