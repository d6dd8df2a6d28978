/** The words that the lexer reports by name. Every other word is just a word, which keeps the lookup small. */
const KEYWORDS = `
  abort all alter analyse analyze as atomic begin call checkpoint close cluster comment commit copy create cursor
  deallocate declare delete discard do drop end execute explain fetch for from function grant hold import insert
  into key listen load lock merge move no notify on or prepare prepared procedure read reassign refresh reindex
  release repack replace reset revoke rollback savepoint security select set share show start stdin stdout table to
  truncate unlisten update vacuum values verbose wait with write`
  .trim()
  .split(/\s+/);

const SLOTS = 1024;
const table: string[] = new Array<string>(SLOTS).fill('');

/** Folds one more byte into a word's hash, whatever its letter case. */
export function hashByte(hash: number, byte: number): number {
  return (Math.imul(hash, 31) + (byte | 0x20)) | 0;
}

for (const keyword of KEYWORDS) {
  let slot = Buffer.from(keyword).reduce(hashByte, 0) & (SLOTS - 1);
  while (table[slot]) slot = (slot + 1) & (SLOTS - 1);
  // A property key is interned, so comparing it with a literal is one pointer comparison.
  table[slot] = Object.keys({ [keyword]: 0 })[0] as string;
}

/** The keyword that the bytes spell, in lower case, or ''. It allocates nothing. */
export function keywordAt(bytes: Buffer, start: number, end: number, hash: number): string {
  for (let slot = hash & (SLOTS - 1); ; slot = (slot + 1) & (SLOTS - 1)) {
    const keyword = table[slot] as string;
    if (keyword === '' || spells(bytes, start, end, keyword)) return keyword;
  }
}

function spells(bytes: Buffer, start: number, end: number, keyword: string): boolean {
  if (keyword.length !== end - start) return false;
  for (let index = 0; index < keyword.length; index++) {
    const byte = bytes[start + index] as number;
    if ((byte >= 0x41 && byte <= 0x5a ? byte | 0x20 : byte) !== keyword.charCodeAt(index)) return false;
  }
  return true;
}
