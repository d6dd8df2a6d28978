import { Lexer, type Token } from './lexer.js';

const MAY_RETURN_ROWS = /^(select|values|table|with|declare|prepare|copy|call|insert|update|delete|merge|\()$/;
const QUERY = /^(select|values|table)$/;
const WRITE = /^(insert|update|delete|merge)$/;
const ENDS_TABLE_LIST = /^(where|group|having|window|order|limit|offset|for|select|set|returning|values)$/;
const SYSTEM_SCHEMA = /^(pg_catalog|information_schema)$/;

interface Part {
  token: Token;
  /** A bare word in lower case, or ''. */
  word: string;
  name: string;
  depth: number;
}

/** What is known inside one pair of parentheses. */
interface Level {
  isQuery?: boolean;
  inTableList?: boolean;
  /** The name of the WITH query that is being defined. */
  defining?: string;
}

/**
 * What the values that one statement returns to its client may come from: relations by their last name, and
 * routines as `name()`. Those named with a system schema are left out. It errs on the side of too much.
 */
export function sourcesReturned(statement: Buffer): string[] {
  const first = partsOf(statement).next().value;
  if (!first || !MAY_RETURN_ROWS.test(first.word || first.token)) return [];
  if (WRITE.test(first.word) && !/returning/i.test(statement.toString('latin1'))) return [];
  const parts = [...partsOf(statement)];
  return returnsRows(parts) ? sourcesIn(parts) : [];
}

function* partsOf(bytes: Buffer): Generator<Part, undefined> {
  const lexer = new Lexer(bytes);
  let depth = 0;
  while (lexer.next() !== 'end') {
    const { token, start, end } = lexer;
    const word = token === 'word' ? bytes.toString('utf8', start, end).toLowerCase() : '';
    const name = token === 'quoted' ? bytes.toString('utf8', start + 1, end - 1).replaceAll('""', '"') : word;
    if (token === ')') depth--;
    yield { token, word, name, depth };
    if (token === '(') depth++;
  }
}

function returnsRows(parts: Part[]): boolean {
  const outer = parts.filter(({ depth, word }) => depth === 0 && word).map(({ word }) => word);
  if (outer[0] === 'copy') return outer.includes('stdout');
  const verb = outer.findIndex((word) => QUERY.test(word) || WRITE.test(word));
  if (WRITE.test(outer[verb] ?? '')) return outer.includes('returning');
  // Migrations set a sequence by a table's rows, and do nothing with the answer.
  return !outer.includes('into') && !/^select (pg_catalog )?setval\b/.test(outer.slice(0, 3).join(' '));
}

function sourcesIn(parts: Part[]): string[] {
  const sources = new Set<string>();
  const withQueries = new Set<string>();
  const outer: Level[] = [];
  let level: Level = {};
  let wantsTable = false;
  for (let index = 0; index < parts.length; index++) {
    const { token, word } = parts[index] as Part;
    const previous = parts[index - 1]?.word ?? '';
    const qualifier = parts[index + 1]?.token === '.' ? (parts[index]?.name ?? '') : '';
    while (parts[index]?.name && parts[index + 1]?.token === '.') index += 2;
    const name = parts[index]?.name ?? '';
    const next = parts[index + 1];

    if (level.defining && (token === ',' || QUERY.test(word) || WRITE.test(word))) {
      withQueries.add(level.defining);
      level.defining = token === ',' ? next?.name : undefined;
    }
    if (token === '(') {
      outer.push(level);
      wantsTable &&= previous !== 'using' && previous !== 'copy';
      level = { isQuery: wantsTable, inTableList: wantsTable };
      continue;
    }
    if (token === ')') level = outer.pop() ?? {};
    if (wantsTable && /^(only|lateral)$/.test(word)) continue;

    const isCall = next?.token === '(' && !(wantsTable && /^(into|copy)$/.test(previous));
    const isTable = wantsTable && !QUERY.test(word) && word !== 'with' && (qualifier || !withQueries.has(name));
    if (name && (isCall || isTable) && !SYSTEM_SCHEMA.test(qualifier)) sources.add(isCall ? `${name}()` : name);

    if (word === 'with' && next?.word === 'recursive') withQueries.add(parts[index + 2]?.name ?? '');
    if (word === 'with' && !/^(time|ordinality|hold|ties)$/.test(next?.word ?? '')) level.defining = next?.name;
    if (word === 'select' || WRITE.test(word)) level.isQuery = true;
    if (ENDS_TABLE_LIST.test(word)) level.inTableList = false;
    const opensList = word === 'from' && previous !== 'distinct' && level.isQuery === true;
    if (opensList) level.inTableList = true;
    wantsTable =
      opensList ||
      /^(join|into|table|using|copy)$/.test(word) ||
      (word === 'update' && !/^(for|key|do|then)$/.test(previous)) ||
      (token === ',' && level.inTableList === true);
  }
  return [...sources];
}
