/** SQL is cut to this many bytes before it is stored. */
export const MAX_STORED_SQL = 2000;
const MAY_HOLD_SECRET = /pass(w|phrase|code)|pwd|secret|crypt|token|api_?key|:\/\/[^\s/]*@|tdb_|dtk_/i;

/**
 * Makes an engine's way to turn SQL into what may be stored. Where anything in it hints at a secret, as `ownHints` do
 * in that language, `mask` hides every string and comment. It gets the statement's start, which may end inside a token.
 */
export function redactor(ownHints: RegExp, mask: (bytes: Buffer) => string): (bytes: Buffer) => string {
  const hints = new RegExp(`${MAY_HOLD_SECRET.source}|${ownHints.source}`, 'i');
  return (bytes) => {
    const kept = bytes.subarray(0, MAX_STORED_SQL);
    const text = hints.test(kept.toString('latin1')) ? mask(kept) : kept.toString();
    return text.replaceAll('\0', '') + (bytes.length > kept.length ? '…' : '');
  };
}
