import { splitStatements } from '../../../../../shared/engines/postgres/sql/split.js';
import { outline, wordsOf } from '../statements/words.js';

/** One statement of a client's message, with what it takes to tell which events it caused. */
export interface MessageStatement {
  text: string;
  /** Its place in the message, rolled-back statements included. */
  index: number;
  outline: string;
  /** It fires the event triggers, once. */
  isCommand: boolean;
  /** `insert`, `update`, `delete` or `truncate`, once for each time that it says so. */
  operations: string[];
  names: Set<string>;
}

const COMMAND = /^(create|alter|drop|comment|grant|revoke|refresh|import|security)\b/;
const SELECT_INTO = /^(select|with)\b.*(?<!\binsert|\bmerge|\bas|\.) into /;
/** Event triggers do not fire for what the whole server shares. */
const SERVER_WIDE = [
  /^(create|alter|drop|comment on) (role|user(?! mapping)|group|database|tablespace|system|event trigger)\b/,
  /^(grant|revoke) (?!.*\bon\b)/,
  /^(grant|revoke) .*\bon (database|tablespace|parameter) (?!to |from |[.,])/,
];
const WRITER = /^(insert|update|delete|merge|truncate|with|copy|explain|execute)\b/;
const CONSTANT_WORD = /^(null|true|false|default|array|current_\w+)$/;
const OPERATIONS = ['insert', 'update', 'delete', 'truncate'];

/** The statements of a message in order, less those that the message itself rolls back. */
export function readMessage(sql: string, standardStrings: boolean): MessageStatement[] {
  const statements: MessageStatement[] = [];
  let committed = 0;
  let savepoints: { name: string | undefined; length: number }[] = [];
  for (const [index, { text }] of splitStatements(sql, standardStrings).entries()) {
    const statement = readStatement(text, index, standardStrings);
    const name = [...statement.names].at(-1);
    const savepoint = savepoints.findLastIndex((candidate) => candidate.name === name);
    if (statement.outline.startsWith('savepoint ')) savepoints.push({ name, length: statements.length });
    else if (statement.outline.startsWith('release ')) savepoints.length = Math.max(savepoint, 0);
    else if (/^rollback( work| transaction)? to /.test(statement.outline)) {
      statements.length = savepoints[savepoint]?.length ?? committed;
      savepoints.length = savepoint + 1;
    } else if (/^(commit|end|rollback|abort)\b/.test(statement.outline)) {
      if (/^(rollback|abort)/.test(statement.outline)) statements.length = committed;
      committed = statements.length;
      savepoints = [];
    } else statements.push(statement);
  }
  return statements;
}

function readStatement(text: string, index: number, standardStrings: boolean): MessageStatement {
  // A whole SELECT … INTO may stand in parentheses.
  const form = outline(text.replace(/^[(\s]+/, ''), standardStrings);
  const isCommand = (COMMAND.test(form) && !SERVER_WIDE.some((kind) => kind.test(form))) || SELECT_INTO.test(form);
  const writes = !isCommand && WRITER.test(form);
  const operations = /^copy .*\bfrom\b/.test(form) ? ['insert'] : form.startsWith('execute ') ? [...OPERATIONS] : [];
  const names = new Set<string>();
  let previous = '';
  for (const { token, text: word } of wordsOf(text, standardStrings)) {
    if (token === 'word' || token === 'quoted') names.add(word);
    const locksRows = previous === 'for' || previous === 'key';
    if (writes && token === 'word' && OPERATIONS.includes(word) && !locksRows) operations.push(word);
    previous = word;
  }
  return { text, index, outline: form, isCommand, operations, names };
}

export function isPlainInsert(sql: string): boolean {
  return /^insert into (?:(?!\bselect\b).)*?\bvalues\b/.test(outline(sql));
}

/** An `INSERT … VALUES` whose values name no variable or column. */
export function insertsConstants(sql: string): boolean {
  if (!isPlainInsert(sql)) return false;
  const words = [...wordsOf(sql)];
  const start = words.findIndex(({ text, depth }) => text === 'values' && depth === 0);
  return words.every(({ token, text, depth }, index) => {
    if (index <= start || depth === 0 || !['word', 'quoted', 'parameter'].includes(token)) return true;
    const isCallOrType = words[index + 1]?.token === '(' || words[index - 1]?.text.endsWith(':');
    return CONSTANT_WORD.test(text) || (isCallOrType && text !== 'select');
  });
}
