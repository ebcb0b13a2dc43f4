"""A kernel reads a record by position, so a struct whose members were in another order would be silently misread."""

import re

import pytest

from gpuproj.backends import state
from gpuproj.backends.cuda.sources import FOLDER

RECORDS = [record for record in vars(state).values() if isinstance(record, type) and issubclass(record, tuple)]
SOURCES = "\n".join(file.read_text("utf-8") for file in FOLDER.rglob("*.*"))
C_TYPES = {"PerPoint": "PerPoint", "Array": r"(const )?\w+\*", "float": "double", "int": "index_t", "bool": "index_t"}


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.__name__)
def test_a_struct_has_the_members_of_its_record(record):
    (body,) = re.findall(rf"^struct {record.__name__} {{\n(.*?)^}};", SOURCES, re.MULTILINE | re.DOTALL)
    members = [line.strip().rsplit(" ", 1) for line in re.findall(r"^(.*?);", body, re.MULTILINE)]
    assert [name for _, name in members] == list(record._fields)
    for (c_type, name), annotation in zip(members, record.__annotations__.values(), strict=True):
        assert re.fullmatch(C_TYPES[annotation.__forward_arg__], c_type), name
