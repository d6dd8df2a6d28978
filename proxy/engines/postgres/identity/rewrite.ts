/** Finds where a client's SQL speaks of its own session or of other clients, and gives the text to run in its place. */
import { BY_BACKEND, FUNCTIONS, VIEWS } from '../sql/process-id-names.js';
import { type Sql, type Word, wordsOf } from '../sql/sql.js';
import { activity, blockers, type ClientContext, listeningChannels, signal, viewByClient } from './expressions.js';

/** Longer than the server allows, so it fails as a PREPARE TRANSACTION does where there are none: all is rolled back. */
export const UNPREPARABLE = 'Tenantry prepares no transactions. '.repeat(6);

const QUERIES = new Set(['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'MERGE', 'DECLARE', 'COPY']);
const wordSet = (words: string): Set<string> => new Set(words.split(' '));
const AFTER_FROM = wordSet(
  'select where group having window order limit offset fetch union intersect except returning',
);
const NO_ALIAS = new Set([
  ...AFTER_FROM,
  ...wordSet(' ) , from into join cross inner left right full natural on using'),
]);

type Edit = [start: number, end: number, text: string];

/** With `sharesListener`, LISTEN becomes UNLISTEN, which fails in the same cases and otherwise does nothing. */
export function rewrite({ text, facts }: Sql, context: ClientContext, sharesListener: boolean): string | undefined {
  const bytes = Buffer.from(text, 'latin1');
  const asksForBackends = facts.catalogs.some((name) => BY_BACKEND.test(name));
  const edits = facts.statements.flatMap((statement): Edit[] => {
    const { kind, need, start, end } = statement;
    if (kind === 'LISTEN') return sharesListener ? [[start, start, 'UN']] : [];
    if (kind === 'PREPARE TRANSACTION') return [[start, end, `PREPARE TRANSACTION '${UNPREPARABLE}'`]];
    if (asksForBackends || !QUERIES.has(kind) || (need !== 'read' && need !== 'write')) return [];
    const words = wordsOf(bytes, statement);
    return [...shadowViews(words, context), ...replaceCalls(words, context)];
  });
  if (edits.length === 0) return undefined;
  let result = '';
  let copied = 0;
  for (const [start, end, replacement] of edits.sort((a, b) => a[0] - b[0])) {
    result += text.slice(copied, start) + replacement;
    copied = end;
  }
  return result + text.slice(copied);
}

/** The index at which the built-in's name at `index` begins, or -1 if it is qualified by something else. */
function startOfName(words: Word[], index: number): number {
  if (words[index - 1]?.name !== '.') return index;
  return words[index - 2]?.name === 'pg_catalog' ? index - 2 : -1;
}

/** A WITH query of the view's own name takes its place wherever it is used. */
function shadowViews(words: Word[], context: ClientContext): Edit[] {
  const edits: Edit[] = [];
  const views = new Set<string>();
  for (const [index, { name, start }] of words.entries()) {
    const first = VIEWS.has(name) ? words[startOfName(words, index)] : undefined;
    if (!first) continue;
    views.add(name);
    if (first.start < start) edits.push([first.start, start, '']);
  }
  const opening = words[0]?.name;
  if (views.size === 0 || (opening === 'copy' && words[1]?.name !== '(')) return [];
  let at = opening === 'copy' ? 2 : opening === 'declare' ? words.findIndex(({ name }) => name === 'for') + 1 : 0;
  const hasWith = words[at]?.name === 'with';
  if (hasWith) at += words[at + 1]?.name === 'recursive' ? 2 : 1;
  const definitions = [...views].map(
    (view) => `${view} AS (${view === 'pg_stat_activity' ? activity(context) : viewByClient(view, context)})`,
  );
  const place = words[at]?.start;
  return place === undefined ? [] : [[place, place, hasWith ? `${definitions}, ` : `WITH ${definitions} `], ...edits];
}

/** An open parenthesis. */
interface Level {
  inFrom: boolean;
  /** For the call of a function that is replaced: the index of its name, and the commas between its arguments. */
  call?: { index: number; commas: Word[] };
}

function replaceCalls(words: Word[], context: ClientContext): Edit[] {
  const edits: Edit[] = [];
  const levels: Level[] = [{ inFrom: false }];
  for (const [index, word] of words.entries()) {
    const { name } = word;
    const level = levels.at(-1) as Level;
    const previous = words[index - 1]?.name ?? '';
    if (name === '(' || name === '[') {
      const replaced = name === '(' && FUNCTIONS.has(previous) && startOfName(words, index - 1) >= 0;
      levels.push({ inFrom: false, call: replaced ? { index: index - 1, commas: [] } : undefined });
    } else if ((name === ')' || name === ']') && levels.length > 1) {
      levels.pop();
      if (level.call) edits.push(...replaceCall(words, level.call, index, levels.at(-1) as Level, context));
    } else if (name === ',') level.call?.commas.push(word);
    else if (name === 'from') level.inFrom ||= previous !== 'distinct';
    else if (AFTER_FROM.has(name)) level.inFrom = false;
  }
  return edits;
}

/** A subquery whose column has the function's name stands in for a call; in FROM, a function of that alias does. */
function replaceCall(
  words: Word[],
  { index, commas }: NonNullable<Level['call']>,
  closeIndex: number,
  { inFrom }: Level,
  context: ClientContext,
): Edit[] {
  const firstIndex = startOfName(words, index);
  const [first, { name }, open, close] = [firstIndex, index, index + 1, closeIndex].map((at) => words[at]) as [
    Word,
    Word,
    Word,
    Word,
  ];
  const [twoBefore, before = '', after = ''] = [firstIndex - 2, firstIndex - 1, closeIndex + 1].map(
    (at) => words[at]?.name,
  );
  const isTable = inFrom && /^(from|join|lateral|,)$/.test(before) && twoBefore !== 'distinct';
  const isColumn = before === 'select' || (before === ',' && after !== ')');
  const alias = NO_ALIAS.has(after) && (isTable || isColumn) ? ` AS ${name}` : '';
  const [into, outOf] = isTable ? ['pg_catalog.unnest(ARRAY[', `])${alias}`] : ['', ''];
  const whole = (replacement: string): Edit[] => [[first.start, close.end, replacement]];

  const count = closeIndex === index + 2 ? 0 : commas.length + 1;
  if (name === 'pg_listening_channels') return count > 0 ? [] : whole(listeningChannels(context) + alias);
  if (name === 'pg_backend_pid') return count > 0 ? [] : whole(`${into}(SELECT ${context.pid} AS ${name})${outOf}`);
  const named = words[index + 3]?.name === '=' && words[index + 4]?.name === '>';
  if (count === 0 || named || count > (name === 'pg_terminate_backend' ? 2 : 1)) return [];
  if (name === 'pg_blocking_pids' && isTable) return [];
  const result = name === 'pg_blocking_pids' ? blockers(context) : signal(name, count === 2, context);
  const [type, columns] = count === 2 ? ['int8', 'target, timeout'] : ['int4', 'target'];
  return [
    [first.start, open.end, `${into}(SELECT ${result} AS ${name} FROM (SELECT (`],
    ...commas.map(({ start, end }): Edit => [start, end, ')::pg_catalog.int4, (']),
    [close.start, close.end, `)::pg_catalog.${type} OFFSET 0) AS given (${columns}))${outOf}`],
  ];
}
