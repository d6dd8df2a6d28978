import { Lexer } from './lexer.js';

const MAX_NAME_BYTES = 63;
/** Enough source for the longest name, were all of it written in Unicode escapes. */
const MAX_NAME_SOURCE = 1024;
const MAX_PLAIN_TEXT = 256;

/** The name that the word or quoted name at `bytes[start, end)` stands for: folded, cut, and read as latin1. */
export function nameAt(bytes: Buffer, start: number, end: number, unicodeEscape = '\\'): string {
  const source = bytes.toString('latin1', start, Math.min(end, start + MAX_NAME_SOURCE));
  const quote = source.indexOf('"');
  if (quote < 0) return cut(foldCase(source));
  const name = source.slice(quote + 1, -1).replaceAll('""', '"');
  return cut(quote === 0 ? name : decodeUnicode(name, unicodeEscape));
}

/** PostgreSQL folds only ASCII letters. */
export function foldCase(text: string): string {
  return /[A-Z]/.test(text) ? text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase()) : text;
}

function cut(name: string): string {
  if (name.length <= MAX_NAME_BYTES) return name;
  let length = MAX_NAME_BYTES;
  while (length > 0 && (name.charCodeAt(length) & 0xc0) === 0x80) length--;
  return name.slice(0, length);
}

function decodeUnicode(name: string, marker: string): string {
  const mark = `\\x${marker.charCodeAt(0).toString(16).padStart(2, '0')}`;
  const escapes = new RegExp(`${mark}(?:${mark}|([\\da-fA-F]{4})|\\+((?:0[\\da-fA-F]|10)[\\da-fA-F]{4}))`, 'g');
  const decoded = Buffer.from(name, 'latin1')
    .toString()
    .replace(escapes, (_, short?: string, long?: string) => {
      const digits = short ?? long;
      return digits ? String.fromCodePoint(Number.parseInt(digits, 16)) : marker;
    });
  return Buffer.from(decoded).toString('latin1');
}

/** What a short string token says, when no escape or continuation stands between its text and its meaning. */
export function plainText({ token, bytes, start, end }: Lexer): string | undefined {
  if (token !== 'string' || end - start > MAX_PLAIN_TEXT) return undefined;
  const match = /^(?:[eEnN]?'([^'\\]*)'|(\$[^$]*\$)(.*)\2)$/s.exec(bytes.toString('latin1', start, end));
  return match?.[1] ?? match?.[3];
}

/**
 * The UESCAPE clause after a `U&"…"` name that ends at `from`, if there is one.
 * `marker` is undefined when the clause is written in a way that `plainText` cannot read.
 */
export function escapeClause(bytes: Buffer, from: number, limit: number): { marker?: string; end: number } | undefined {
  const lexer = new Lexer(bytes, from, limit);
  if (lexer.next() !== 'word' || nameAt(bytes, lexer.start, lexer.end) !== 'uescape') return undefined;
  if (lexer.next() !== 'string') return undefined;
  return { marker: plainText(lexer) || undefined, end: lexer.end };
}
