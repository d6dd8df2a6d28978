import { MAX_STORED_SQL } from '../../redact.js';
import { Element, TYPE } from './bson.js';

const MAX_DEPTH = 20;
/** What drivers add to every command. */
const NOT_SHOWN = /^(\$db|lsid|txnNumber|api(Version|Strict|DeprecationErrors))$/;

/** A command's shape: its name, collection and field names, with `?` for each value. `body` may be cut off anywhere. */
export function redactCommand(body: Buffer): string {
  let text = '';

  function describe(start: number, isArray: boolean, depth: number): void {
    text += isArray ? '[' : '{';
    let separator = '';
    for (let at = start + 4; body[at] !== 0; ) {
      const type = body[at];
      const valueAt = body.indexOf(0, at) + 1;
      if (valueAt === 0 || depth > MAX_DEPTH || text.length > MAX_STORED_SQL) throw new RangeError();
      const name = body.toString('utf8', at + 1, valueAt - 1);
      if (depth > 0 || !NOT_SHOWN.test(name)) {
        text += isArray ? separator : `${separator}${JSON.stringify(name)}: `;
        separator = ', ';
        const namesCollection = depth === 0 && type === TYPE.string && (at === 4 || name === 'collection');
        if (type === TYPE.document || type === TYPE.array) describe(valueAt, type === TYPE.array, depth + 1);
        else text += namesCollection ? JSON.stringify(new Element(body, at, body.length).string) : '?';
      }
      at = new Element(body, at, body.length).end;
    }
    text += isArray ? ']' : '}';
  }

  try {
    describe(0, false, 0);
    if (text.length <= MAX_STORED_SQL) return text;
  } catch {
    // It is cut off, malformed or too deep from here on.
  }
  return `${text.slice(0, MAX_STORED_SQL).replace(/[\ud800-\udbff]$/, '')}…`;
}
