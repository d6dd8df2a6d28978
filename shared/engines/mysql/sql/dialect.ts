/** What decides how a server cuts a text into tokens. */
export interface Dialect {
  /** As in version comments: 80406 is 8.4.6. A comment that asks for a later one is no code. */
  version: number;
  ansiQuotes: boolean;
  backslashEscapes: boolean;
  /** `character_set_client`. */
  charset: string;
}

/** The version is short of 99999, which dumps use for a comment that no server runs. */
export const DEFAULT_DIALECT: Dialect = {
  version: 99998,
  ansiQuotes: false,
  backslashEscapes: true,
  charset: 'utf8mb4',
};

/** `sqlMode` is the value of `@@sql_mode`, and `version` that of `@@version`. */
export function dialectOf(sqlMode: string, version?: string, charset = DEFAULT_DIALECT.charset): Dialect {
  const modes = sqlMode.toUpperCase().split(/\s*,\s*/);
  return {
    version: version ? versionNumber(version) : DEFAULT_DIALECT.version,
    ansiQuotes: modes.includes('ANSI_QUOTES') || modes.includes('ANSI'),
    backslashEscapes: !modes.includes('NO_BACKSLASH_ESCAPES'),
    charset,
  };
}

export function versionNumber(version: string): number {
  const [major = 0, minor = 0, patch = 0] = version.split('.').map((part) => Number.parseInt(part, 10));
  return major * 10_000 + minor * 100 + patch;
}

type PairTest = (first: number, second: number) => boolean;
const within = (byte: number, low: number, high: number): boolean => byte >= low && byte <= high;
const gbk: PairTest = (first, second) =>
  within(first, 0x81, 0xfe) && (within(second, 0x40, 0x7e) || within(second, 0x80, 0xfe));
const big5: PairTest = (first, second) =>
  within(first, 0xa1, 0xf9) && (within(second, 0x40, 0x7e) || within(second, 0xa1, 0xfe));
const sjis: PairTest = (first, second) =>
  (within(first, 0x81, 0x9f) || within(first, 0xe0, 0xfc)) &&
  (within(second, 0x40, 0x7e) || within(second, 0x80, 0xfc));

/** The character sets in which a character's second byte may look like a backslash or a backtick. */
export const TWO_BYTE_CHARACTER: Readonly<Record<string, PairTest>> = { gbk, gb18030: gbk, big5, sjis, cp932: sjis };
