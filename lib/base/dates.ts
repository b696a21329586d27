// Reads times from text and from counts since the epoch. The machine's time zone is never used.

import { Decimal } from "./decimal.ts";
import { badValue, OptionNeededError } from "./errors.ts";
import { quoteText } from "./messages.ts";
import { inZone } from "./time-zone.ts";
import { Timestamp } from "./timestamp.ts";

export const EPOCH_UNITS = ["seconds", "milliseconds", "microseconds", "nanoseconds", "spreadsheet-days"] as const;

type DateOrder = "day-first" | "month-first";

/** How to read ambiguous times. */
export interface DateOptions {
  /** For dates such as 01/02/2024. */
  readonly dateOrder?: DateOrder | undefined;
  /** For numbers in fields that the schema says are dates. */
  readonly epochUnit?: (typeof EPOCH_UNITS)[number] | undefined;
  /** For text with no offset, such as `Europe/Paris`. By default UTC. */
  readonly timeZone?: string | undefined;
}

const MONTHS = "january february march april may june july august september october november december".split(" ");
const CLOCK =
  /(?:T|,? |(?<=\/\d{4}):)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([AP]M)? ?(Z|UTC|GMT)? ?([+-]\d\d(?::?\d\d)?)?$/i;
const YEAR_FIRST = /^(\d{4})[-/.](\d\d?)[-/.](\d\d?)$/;
const YEAR_LAST = /^(\d\d?)([-/.])(\d\d?)\2(\d{4})$/;
const SHORT_YEAR = /^(\d\d?([-/.])(?:\d\d?|[a-z]{3})\2)(\d\d)$/i;
const COMPACT_DAY = /^(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d$/;
const COMPACT = /^(\d{4})(\d\d)(\d\d)(?:T(\d\d)(\d\d)(\d\d)|$)/;
/** Java and JavaScript print the zone's name after its offset. */
const ZONE_NAME = /(?<=Z|[+-]\d\d:?\d\d) ?(?:\[[^[\]]+\]|\([^()]+\))$/;
const DAY_THEN_NAME = /^(?:[a-z]{3,9},? )?(\d\d?)[ /-]([a-z]{3,9})\.?[ /-](\d{4})$/i;
const NAME_THEN_DAY = /^(?:[a-z]{3,9},? )?([a-z]{3,9})\.? (\d\d?),? (\d{4})$/i;
const DATE_ORDER_OPTION = 'dateOrder: "day-first" or "month-first"';
const DAY_MS = 86_400_000;
const ZERO = 0x30;
/** 1970-01-01 as a spreadsheet's serial number. */
const SPREADSHEET_EPOCH = 25_569;

/** The order of day and month, if the date allows only one, as 25/03/2024 does. */
export function detectDateOrder(text: string): DateOrder | undefined {
  const [, first, , second] = YEAR_LAST.exec(text.replace(CLOCK, "")) ?? [];
  if (Number(first) > 12 === Number(second) > 12) return undefined;
  return Number(first) > 12 ? "day-first" : "month-first";
}

/** Parses a date or time in common notations, or a count since the epoch. */
export function parseLenientDate(value: string | number | bigint, options: DateOptions): Date {
  const date = new Date(isEpochCount(value, options) ? fromEpoch(value, options) : fromText(String(value), options));
  if (!Number.isNaN(date.getTime())) return date;
  throw badValue(`${quoteText(String(value))} is not a date. Write it as 2024-01-31 or 2024-01-31T09:30:00Z`);
}

function fromEpoch(value: string | number | bigint, { epochUnit: unit, timeZone }: DateOptions): number {
  const count = Number(value);
  if (unit === "seconds") return Math.round(count * 1000);
  if (unit === "spreadsheet-days") return inZone(Math.round((count - SPREADSHEET_EPOCH) * DAY_MS), timeZone);
  if (unit === "microseconds" || unit === "nanoseconds") {
    const perMs = unit === "microseconds" ? 1000n : 1_000_000n;
    return Number(BigInt(/^-?\d+$/.test(String(value)) ? value : Math.floor(count)) / perMs);
  }
  // As milliseconds these are the years 1973 to 2286; in any other unit they are an unlikely date.
  if (unit === "milliseconds" || (Math.abs(count) >= 1e11 && Math.abs(count) < 1e13)) return Math.floor(count);
  throw new OptionNeededError(
    `${value} could count seconds or milliseconds since 1970, or something else`,
    'epochUnit: "seconds", "milliseconds", "microseconds", "nanoseconds" or "spreadsheet-days"',
  );
}

function fromText(text: string, { dateOrder, timeZone }: DateOptions, readDay = anyDay): number {
  const iso = parseIsoTime(text);
  if (!Number.isNaN(iso)) return timeZone === undefined || /:.*[Z+-]/i.test(text) ? iso : inZone(iso, timeZone);
  const clean = text
    .normalize("NFKC")
    .trim()
    .replace(ZONE_NAME, "")
    .replace(COMPACT, (_, y, m, d, h, min, s) => `${y}-${m}-${d}${h ? `T${h}:${min}:${s}` : ""}`);
  const [, hour = "0", minute = "00", second = "00", fraction = "0", half, utc, offset] = CLOCK.exec(clean) ?? [];
  const day = readDay(clean.replace(CLOCK, ""), dateOrder);
  if (day === undefined || (half && Number(hour) > 12)) return NaN;
  const hours = half ? (Number(hour) % 12) + (half.toUpperCase() === "PM" ? 12 : 0) : hour;
  const clock = `${twoDigits(hours)}:${minute}:${second}.${fraction}`;
  const ms = parseIsoTime(`${day.map(twoDigits).join("-")}T${clock}${offset ?? "Z"}`);
  return utc || offset ? ms : inZone(ms, timeZone);
}

/** Any of the three parts of 01/02/03 could be the year, unless an order is known. Years run from 1969, as in POSIX. */
function withCentury(text: string, order: DateOrder | undefined): string {
  const [, start, , year] = SHORT_YEAR.exec(text) ?? [];
  if (year === undefined) return text;
  if (order) return `${start}${Number(year) < 69 ? 20 : 19}${year}`;
  throw badValue(`${quoteText(text)} has a year of two digits. If it comes last, set ${DATE_ORDER_OPTION}`);
}

/** Year, month and day. */
function anyDay(text: string, order: DateOrder | undefined): unknown[] | undefined {
  const full = withCentury(text, order);
  return unambiguousDay(full) ?? dayWithYearLast(full, order);
}

/** A day that starts with its year or names its month. */
function unambiguousDay(text: string): unknown[] | undefined {
  const month = (name = "") => MONTHS.findIndex((full) => full.startsWith(name.toLowerCase())) + 1;
  let found = YEAR_FIRST.exec(text);
  if (found) return found.slice(1);
  found = DAY_THEN_NAME.exec(text);
  if (found) return [found[3], month(found[2]), found[1]];
  found = NAME_THEN_DAY.exec(text);
  return found ? [found[3], month(found[1]), found[2]] : undefined;
}

function dayWithYearLast(text: string, order: DateOrder | undefined): unknown[] | undefined {
  const found = YEAR_LAST.exec(text);
  if (!found) return undefined;
  const [, first, separator, second, year] = found;
  // Dates with dots are written day first.
  const isDayFirst = separator === "." || Number(first) === Number(second);
  const chosen = order ?? detectDateOrder(text) ?? (isDayFirst ? "day-first" : undefined);
  if (chosen) return chosen === "day-first" ? [year, second, first] : [year, first, second];
  throw new OptionNeededError(`${quoteText(text)} could have the day or the month first`, DATE_ORDER_OPTION);
}

function twoDigits(part: unknown): string {
  return String(part).padStart(2, "0");
}

const ISO = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;

/** Epoch milliseconds of ISO 8601 text, or NaN. Text with no offset is UTC, whatever the machine's zone. */
export function parseIsoTime(text: string): number {
  const ms = parseUsualIsoTime(text);
  return Number.isNaN(ms) ? parseAnyIsoTime(text) : ms;
}

const USUAL_ISO =
  /^\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{3,9})?(?:Z|[+-](?:[01]\d|2[0-3]):[0-5]\d)?$/;
const lastDay = { digits: NaN, ms: NaN };

/**
 * Parses the usual form of ISO 8601 by reading its digits at fixed offsets, and caches the day. NaN for any other form.
 * Gain: 43% on reading clicks with ISO times.
 */
function parseUsualIsoTime(text: string): number {
  if (!USUAL_ISO.test(text)) return NaN;
  const digits = 1e6 * pairAt(text, 0) + 1e4 * pairAt(text, 2) + 100 * pairAt(text, 5) + pairAt(text, 8);
  if (digits !== lastDay.digits) lastDay.ms = parseAnyIsoTime(text.slice(0, 10));
  lastDay.digits = digits;
  const { length } = text;
  const sign = text[length - 6];
  const offset = sign === "+" || sign === "-" ? 60 * pairAt(text, length - 5) + pairAt(text, length - 2) : 0;
  const minutes = 60 * pairAt(text, 11) + pairAt(text, 14) + (sign === "-" ? offset : -offset);
  const fraction = length > 19 && text[19] === "." ? 10 * pairAt(text, 20) + text.charCodeAt(22) - ZERO : 0;
  return lastDay.ms + 60_000 * minutes + 1000 * pairAt(text, 17) + fraction;
}

function pairAt(text: string, at: number): number {
  return 10 * (text.charCodeAt(at) - ZERO) + text.charCodeAt(at + 1) - ZERO;
}

function parseAnyIsoTime(text: string): number {
  const [, year, month, day, clock = "00:00", zone = "Z"] = ISO.exec(text) ?? [];
  // Date.parse rolls 30 February over into March.
  if (Number(day) > 28 && new Date(Date.UTC(Number(year), Number(month) - 1, Number(day))).getUTCDate() < 28)
    return NaN;
  if (year === undefined) return NaN;
  const offset = zone.length === 1 ? "Z" : `${zone.slice(0, 3)}:${zone.length > 3 ? zone.slice(-2) : "00"}`;
  // Date.parse drops the leading zeros of a fraction that has more than nine digits.
  return Date.parse(`${year}-${month}-${day}T${clock.slice(0, "00:00:00.000".length)}${offset}`);
}

/** Undefined for text that is no ISO 8601 time. */
export function parseIsoTimestamp(text: string): Timestamp | undefined {
  // Years beyond 9999 have a sign and six digits.
  const ms = /^[+-]\d{6}-.*Z$/.test(text) ? Date.parse(text) : parseIsoTime(text);
  return Number.isNaN(ms) ? undefined : new Timestamp(ms, nanosIn(text));
}

/**
 * Undefined unless the text is a time in a notation that never needs `dateOrder`. So 01/13/2024 is not read, since
 * 01/12/2024 could not be.
 */
export function parseUnambiguousTime(text: string): Timestamp | undefined {
  const ms = fromText(text, {}, unambiguousDay);
  return Number.isNaN(ms) ? undefined : new Timestamp(ms, nanosIn(text));
}

const NANOS_PER_EPOCH_UNIT = { seconds: 1e9, milliseconds: 1e6, microseconds: 1e3, nanoseconds: 1 };

/** `parseLenientDate`, to the nanosecond. */
export function parseLenientTimestamp(value: string | number | bigint, options: DateOptions): Timestamp {
  const ms = parseLenientDate(value, options).getTime();
  const { epochUnit: unit = "milliseconds" } = options;
  if (!isEpochCount(value, options)) return new Timestamp(ms, nanosIn(String(value)));
  if (unit === "spreadsheet-days") return new Timestamp(ms);
  return Timestamp.fromNanoseconds(Decimal.from(value).times(NANOS_PER_EPOCH_UNIT[unit]).round(0).toUnscaled(0));
}

/** The fourth to ninth digits of the fraction of a second. */
function nanosIn(text: string): number {
  return Number(/(?::|T\d{4})\d\d[.,]\d{3}(\d{1,6})/i.exec(text)?.[1]?.padEnd(6, "0") ?? 0);
}

function isEpochCount(value: string | number | bigint, { epochUnit }: DateOptions): boolean {
  // The patterns are slow, so ISO text is known first by its dash, and a count by having more digits than a day.
  // Gain: 10% on reading clicks with ISO times, and 47% with counts.
  if (typeof value === "string" && (value[4] === "-" || !/^-?\d+(\.\d+)?$/.test(value))) return false;
  return epochUnit !== undefined || Number(value) >= 1e8 || !COMPACT_DAY.test(String(value));
}
