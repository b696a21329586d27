// A table's columns as a Parquet schema, and the shredding of rows into its leaf columns, as in the Dremel paper. Every
// field is optional. A definition level counts the fields on a leaf's path that are present, and a repetition level says
// which list on that path has gone on to its next item.

import type { SchemaElement } from "hyparquet-writer";
import { own } from "../../base/collections.ts";
import { must } from "../../base/errors.ts";
import { rowTypeOf, type TableColumn } from "../../schema/table.ts";
import { fieldOf, type SchemaType } from "../../schema/type.ts";
import type { Convert } from "../../schema/walk.ts";
import { ChunkWriter, type Codec, type LeafColumn } from "./chunk-writer.ts";
import { type LeafType, leafType } from "./leaf-types.ts";

export interface Field {
  readonly elements: SchemaElement[];
  readonly leaves: readonly Leaf[];
  /** Adds a value that is not null to the leaves. */
  shred(value: unknown, repetition: number): void;
}

/** Where a field stands in the schema: its path, and its levels when it is present. */
type Position = Omit<LeafColumn, "type">;

/** The root of the schema of a file that has these columns. */
export function rootOf(columns: readonly TableColumn[], codec: Codec): Field {
  // The order is the columns', since an object would put names such as "2024" first.
  const types = rowTypeOf(columns).fields;
  const names = new Set(columns.map(({ path }) => must(path[0])));
  const named = Array.from(names, (name): [string, SchemaType] => [name, must(own(types, name))]);
  // Readers refuse a file with no columns.
  if (named.length === 0) named.push(["empty", { type: "boolean" }]);
  return new Struct({ name: "root" }, named, { path: [], maxDefinition: 0, maxRepetition: 0 }, codec);
}

function createField(name: string, shape: SchemaType, parent: Position, codec: Codec): Field {
  const element = { name, repetition_type: "OPTIONAL" } as const;
  const position = { ...parent, path: [...parent.path, name], maxDefinition: parent.maxDefinition + 1 };
  if (shape.type === "array" && shape.items) return new List(element, shape.items, position, codec);
  const members = Object.entries(shape.fields ?? {});
  return members.length > 0 ? new Struct(element, members, position, codec) : new Leaf(element, shape, position, codec);
}

/** `definition` is the level of the group that holds the field. */
function shredOrNull(field: Field, value: unknown, definition: number, repetition: number): void {
  if (value !== null && value !== undefined) field.shred(value, repetition);
  else for (const { chunk } of field.leaves) chunk.addNull(definition, repetition);
}

class Leaf implements Field {
  readonly elements: SchemaElement[];
  readonly leaves = [this];
  readonly json: LeafType["json"];
  chunk: ChunkWriter;
  readonly #convert: Convert;
  readonly #newChunk: () => ChunkWriter;

  constructor(named: SchemaElement, shape: SchemaType, position: Position, codec: Codec) {
    const { element, convert, json } = leafType(shape);
    this.json = json;
    this.elements = [{ ...named, ...element }];
    this.#convert = convert;
    this.#newChunk = () => new ChunkWriter({ ...position, type: element.type }, codec);
    this.chunk = this.#newChunk();
  }

  shred(value: unknown, repetition: number): void {
    this.chunk.add(this.#convert(value), repetition);
  }

  startRowGroup(): void {
    this.chunk = this.#newChunk();
  }
}

class Struct implements Field {
  readonly elements: SchemaElement[];
  readonly leaves: Leaf[];
  readonly #names: string[];
  readonly #members: Field[];
  readonly #definition: number;

  constructor(element: SchemaElement, members: [string, SchemaType][], position: Position, codec: Codec) {
    this.#names = members.map(([name]) => name);
    this.#members = members.map(([name, shape]) => createField(name, shape, position, codec));
    this.#definition = position.maxDefinition;
    this.elements = [
      { ...element, num_children: members.length },
      ...this.#members.flatMap(({ elements }) => elements),
    ];
    this.leaves = this.#members.flatMap(({ leaves }) => leaves);
  }

  shred(value: unknown, repetition: number): void {
    const object = value as Record<string, unknown>;
    const names = this.#names;
    let at = 0;
    // Within for…in, V8 reads a field without looking its name up. Gain: 7% on writing clicks.
    for (const name in object) {
      if (name !== names[at]) break;
      shredOrNull(this.#members[at++] as Field, object[name], this.#definition, repetition);
    }
    // The rest are missing, or in another order.
    for (; at < names.length; at++) {
      shredOrNull(this.#members[at] as Field, fieldOf(object, names[at] as string), this.#definition, repetition);
    }
  }
}

/** A three-level list, in which a repeated group wraps each item. */
class List implements Field {
  readonly elements: SchemaElement[];
  readonly leaves: readonly Leaf[];
  readonly #item: Field;
  readonly #repeated: Position;

  constructor(
    element: SchemaElement,
    items: SchemaType,
    { path, maxDefinition, maxRepetition }: Position,
    codec: Codec,
  ) {
    this.#repeated = { path: [...path, "list"], maxDefinition: maxDefinition + 1, maxRepetition: maxRepetition + 1 };
    this.#item = createField("element", items, this.#repeated, codec);
    this.leaves = this.#item.leaves;
    this.elements = [
      { ...element, converted_type: "LIST", num_children: 1 },
      { name: "list", repetition_type: "REPEATED", num_children: 1 },
      ...this.#item.elements,
    ];
  }

  shred(value: unknown, repetition: number): void {
    const { maxDefinition, maxRepetition } = this.#repeated;
    let count = 0;
    for (const item of value as unknown[]) {
      shredOrNull(this.#item, item, maxDefinition, count++ > 0 ? maxRepetition : repetition);
    }
    if (count === 0) shredOrNull(this.#item, null, maxDefinition - 1, repetition);
  }
}
