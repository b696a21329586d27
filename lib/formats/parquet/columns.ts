// hyparquet rounds decimals and times, and knows only today's layout of lists and maps. So it is given a schema without
// those annotations, and the plain integers, bytes and groups that it then returns are converted here. The rules are in
// LogicalTypes.md of apache/parquet-format.

import type { FileMetaData, SchemaElement, SchemaTree } from "hyparquet";
import { isPlainObject, mapValues, setField } from "../../base/collections.ts";
import { asBuffer } from "../../bytes/bytes.ts";
import type { SchemaType } from "../../schema/type.ts";
import type { Convert } from "../../schema/walk.ts";
import { exactShape } from "../json/exact-numbers.ts";
import { parseRecord } from "../json/parse.ts";
import {
  bytesConverter,
  dateConverter,
  decimalConverter,
  innerType,
  LOSSLESS,
  mapConverter,
  narrowInteger,
  orNull,
  type TimeUnit,
  timeOfDayConverter,
  timestampConverter,
} from "../logical-types.ts";

const CONVERTED_HERE = /^(LIST|MAP|DECIMAL|DATE|TIME|ENUM|JSON)/;
const JULIAN_DAY_OF_1970 = 2_440_588n;
const DAY_NANOS = 86_400_000_000_000n;

type Group = Record<string, unknown>;

/** The converter of values that are decoded in their final form. */
const AS_IT_IS: Convert = (value) => value;

/** The name of a field's logical type, or of the converted type that older writers give in its place. */
function annotationOf({ logical_type, converted_type }: SchemaElement): string {
  return logical_type?.type ?? converted_type ?? "";
}

/** hyparquet assigns a group's fields to an object, which would drop one named `__proto__`. */
export function safeName(name: string): string {
  return name === "__proto__" ? `\0${name}` : name;
}

/** The metadata to give to hyparquet, so that it returns what `fieldConverter` takes. */
export function withPlainTypes(metadata: FileMetaData, root: SchemaTree): FileMetaData {
  for (const { meta_data: column } of metadata.row_groups.flatMap(({ columns }) => columns)) {
    if (column) column.path_in_schema = column.path_in_schema.map(safeName);
  }
  return { ...metadata, schema: plainElements(root, false) };
}

function plainElements({ element, children }: SchemaTree, inVariant: boolean): SchemaElement[] {
  const isKept = inVariant || annotationOf(element) === "VARIANT";
  const plain = { ...element, name: safeName(element.name) };
  if (!isKept && CONVERTED_HERE.test(annotationOf(element))) {
    delete plain.converted_type;
    delete plain.logical_type;
  }
  // hyparquet takes an INT96 for a time only if it has no annotation.
  if (!isKept && element.type === "INT96") plain.converted_type = "INT_64";
  return [plain, ...children.flatMap((child) => plainElements(child, isKept))];
}

/** Converts the values of a column, or of a field of a group. A repeated field with no list around it is a list. */
export function fieldConverter(field: SchemaTree, shape: SchemaType, timeZone: string | undefined): Convert {
  if (field.element.repetition_type !== "REPEATED") return orNull(valueConverter(field, shape, timeZone));
  const item = valueConverter(field, innerType(shape), timeZone);
  return (items) => (items as unknown[]).map((each) => item(each));
}

function valueConverter(field: SchemaTree, shape: SchemaType, timeZone: string | undefined): Convert {
  const { element, children } = field;
  const [repeated] = children;
  if (!repeated) return leafConverter(element, shape, timeZone);
  const annotation = annotationOf(element);
  if (annotation === "VARIANT") return narrowIntegers;
  if (children.length === 1 && repeated.element.repetition_type === "REPEATED") {
    if (annotation === "LIST") return listConverter(field, repeated, shape, timeZone);
    const [key, value, ...others] = repeated.children;
    // Some writers put MAP_KEY_VALUE where MAP belongs.
    if (annotation.startsWith("MAP") && key && others.length === 0) {
      return member(repeated, entriesConverter(key, value, shape, timeZone));
    }
  }
  const members = children.map((child) => {
    const { name } = child.element;
    return { name, read: member(child, fieldConverter(child, innerType(shape, name), timeZone)) };
  });
  return (group) => {
    const struct: Group = {};
    for (const { name, read } of members) setField(struct, name, read(group));
    return struct;
  };
}

/** Takes one field of a group, and converts it. */
function member({ element }: SchemaTree, convert: Convert): Convert {
  const name = safeName(element.name);
  return (group) => convert((group as Group)[name]);
}

/** In a three-level list the repeated group wraps the item. In the older two-level lists it is the item. */
function listConverter(list: SchemaTree, repeated: SchemaTree, shape: SchemaType, timeZone: string | undefined) {
  const [only, ...others] = repeated.children;
  const isItem =
    !only ||
    others.length > 0 ||
    only.element.repetition_type === "REPEATED" ||
    ["array", `${list.element.name}_tuple`].includes(repeated.element.name);
  if (isItem) return member(repeated, fieldConverter(repeated, shape, timeZone));
  const item = member(only, fieldConverter(only, innerType(shape), timeZone));
  return member(repeated, (wrappers) => (wrappers as unknown[]).map(item));
}

function entriesConverter(
  key: SchemaTree,
  value: SchemaTree | undefined,
  shape: SchemaType,
  timeZone: string | undefined,
): Convert {
  const isBytes = key.element.type?.endsWith("BYTE_ARRAY") && !annotationOf(key.element);
  return mapConverter(shape, {
    keys: key.children.length > 0 ? "nested" : isBytes ? "bytes" : "scalar",
    key: (inner) => member(key, fieldConverter(key, inner, timeZone)),
    value: (inner) => (value ? member(value, fieldConverter(value, inner, timeZone)) : () => null),
  });
}

function leafConverter(element: SchemaElement, shape: SchemaType, timeZone: string | undefined): Convert {
  const { type, logical_type: logical } = element;
  if (type === "INT96") {
    const convert = timestampConverter("NANOS", shape, undefined);
    return (value) => convert(int96Nanos(value as bigint));
  }
  const annotation = annotationOf(element);
  const unit = (logical && "unit" in logical ? logical.unit : annotation.split("_")[1]) as TimeUnit;
  switch (annotation.replace(/_(MILLIS|MICROS)$/, "")) {
    case "DECIMAL":
      return decimalConverter((logical?.type === "DECIMAL" ? logical.scale : element.scale) ?? 0, shape);
    case "DATE":
      return dateConverter(shape);
    case "TIME":
      return timeOfDayConverter(unit, shape);
    case "TIMESTAMP": {
      const isLocal = logical?.type === "TIMESTAMP" && !logical.isAdjustedToUTC;
      return timestampConverter(unit, shape, isLocal ? timeZone : undefined);
    }
    case "ENUM":
      return bytesConverter(shape.type === "bytes" ? shape : { type: "string" });
    case "JSON": {
      const exact = exactShape(shape);
      const textOf = (bytes: unknown) => asBuffer(bytes as Uint8Array).toString();
      return shape === LOSSLESS ? textOf : (bytes) => parseRecord(textOf(bytes), exact);
    }
    case "":
      return type?.endsWith("BYTE_ARRAY") ? bytesConverter(shape) : AS_IT_IS;
    default:
      return AS_IT_IS;
  }
}

/** An INT96 is a Julian day, above 64 bits of nanoseconds in that day. */
export function int96Nanos(value: bigint): bigint {
  return ((value >> 64n) - JULIAN_DAY_OF_1970) * DAY_NANOS + BigInt.asUintN(64, value);
}

function narrowIntegers(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(narrowIntegers);
  return isPlainObject(value) ? mapValues(value, narrowIntegers) : (narrowInteger(value) ?? null);
}
