"""Apache Iceberg: from a table's metadata, through the manifests of its current snapshot."""

import gzip
import io
import json
import re
from typing import Any

from raysolve.data.parallel import thread_map
from raysolve.data.storage.lakehouse.snapshot import Column, LiveFile, reading_log, unread
from raysolve.data.storage.location import PARALLEL_REQUESTS, Location
from raysolve.errors import InputError

METADATA = "metadata"
VERSION_FILE = re.compile(r"v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?")

_DELETED = 2  # the status of a manifest's entry

Record = dict[str, Any]


def current_metadata(table: Location) -> str | None:
    """The name of the newest version's file, or None if there are no such files."""
    found = filter(None, map(VERSION_FILE.fullmatch, (table / METADATA).files()))
    versions = sorted((int(match[1]), match[0]) for match in found)
    numbers = [number for number, _ in versions]
    # A commit that lost a race leaves its file behind, and so does a table that was made anew.
    if numbers and max(numbers.count(numbers[0]), numbers.count(numbers[-1])) > 1:
        raise InputError(
            f"only the catalog knows which version of the Iceberg table {table} is current. "
            f"Name its file, such as {table / METADATA / versions[-1][1]}."
        )
    return versions[-1][1] if versions else None


def live_files(table: Location, version_file: str) -> list[LiveFile]:
    with reading_log(table, "Iceberg"):
        content = (table / METADATA / version_file).read()
        metadata = json.loads(gzip.decompress(content) if ".gz" in version_file else content)
        if (version := metadata["format-version"]) > 3:
            raise unread(table, "Iceberg", f"has format version {version}")
        if metadata.get("encryption-keys"):
            raise unread(table, "Iceberg", "is encrypted")
        return _Table(table, metadata).live_files()


class _Table:
    def __init__(self, folder: Location, metadata: Record) -> None:
        self._folder, self._metadata = folder, metadata
        schemas = {schema.get("schema-id"): schema for schema in metadata.get("schemas", ())}
        schema = schemas.get(metadata.get("current-schema-id")) or metadata["schema"]
        mapping = json.loads(
            metadata.get("properties", {}).get("schema.name-mapping.default", "[]")
        )
        names = {entry.get("field-id"): entry["names"] for entry in mapping}
        self._columns = tuple(
            Column(
                field["name"],
                tuple(names.get(field["id"], [field["name"]])),
                field["id"],
                field.get("initial-default"),
            )
            for field in schema["fields"]
        )

    def live_files(self) -> list[LiveFile]:
        snapshots = {each["snapshot-id"]: each for each in self._metadata.get("snapshots", ())}
        if (current := self._metadata.get("current-snapshot-id")) in (None, -1):
            return []
        snapshot = snapshots[current]
        if "manifest-list" in snapshot:
            manifests = self._records(snapshot["manifest-list"])
        else:
            manifests = [{"manifest_path": path} for path in snapshot["manifests"]]
        listed = thread_map(self._listed_in, manifests, PARALLEL_REQUESTS)
        files = [file for found in listed for file in found]
        if int(snapshot.get("summary", {}).get("total-data-files", 0)) > len(files):
            raise EOFError("its manifests list too few files")
        return files

    def _listed_in(self, manifest: Record) -> list[LiveFile]:
        entries = self._records(manifest["manifest_path"])
        files = [entry["data_file"] for entry in entries if entry["status"] != _DELETED]
        for file in files:
            if file.get("content"):
                reason = "has deleted rows that are still in its files, until those are compacted"
                raise unread(self._folder, "Iceberg", reason)
            if file["file_format"].lower() != "parquet":
                raise unread(self._folder, "Iceberg", f"has {file['file_format']} files")
        specs = {s["spec-id"]: s["fields"] for s in self._metadata.get("partition-specs", ())}
        spec = specs.get(
            manifest.get("partition_spec_id"), self._metadata.get("partition-spec", ())
        )
        return [
            LiveFile(self._path(f["file_path"]), f["file_size_in_bytes"], self._columns_of(f, spec))
            for f in files
        ]

    def _columns_of(self, file: Record, spec: Any) -> tuple[Column, ...]:
        """A file that was taken over from Hive lacks the columns that it is partitioned by."""
        values = {
            field["source-id"]: value
            for field, value in zip(spec, file["partition"].values(), strict=False)
            if field["transform"] == "identity"
        }
        return tuple(
            column._replace(default=values[column.field_id])
            if column.field_id in values
            else column
            for column in self._columns
        )

    def _records(self, path: str) -> list[Any]:
        import fastavro

        content = (self._folder / self._path(path)).read()
        try:
            return list(fastavro.reader(io.BytesIO(content)))
        except Exception as error:  # damage can give any kind
            raise ValueError(f"{path.rpartition('/')[2]}: {error}") from error

    def _path(self, uri: str) -> str:
        """From the folder that the table was written in, which it may have been copied from."""
        root, path = (re.sub(r"^(\w+:)?/*", "", each) for each in (self._metadata["location"], uri))
        if not path.startswith(root := root.rstrip("/") + "/"):
            raise unread(self._folder, "Iceberg", "has files outside its folder")
        return path.removeprefix(root).lstrip("/")
