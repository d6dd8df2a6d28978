import type { Backend } from '../backend/backend.js';

interface PlanNode {
  'Node Type': string;
  'Index Name'?: string;
  'Index Cond'?: string;
  Plans?: PlanNode[];
}

const STEADY_NODES = new Set([
  'Result',
  'Limit',
  'Nested Loop',
  'Sort',
  'Aggregate',
  'Materialize',
  'Memoize',
  'ModifyTable',
]);
const INDEX_NODES = new Set(['Index Scan', 'Index Only Scan']);
const EQUALITY = /^\(*(\w+|"[^"]+")(?:\)::\w+)? = (?!ANY )/;
/** A table so small that it is read whole would hide that its key is used. */
const PREAMBLE = 'SET LOCAL lock_timeout = 50; SET LOCAL jit = off; SET LOCAL enable_seqscan = off';

/**
 * Whether the generic plan of a prepared statement reaches every row through the whole key of a unique index. No value
 * can make such a plan slow; any other may suit common values and not rare ones, or the reverse.
 */
export async function planIgnoresValues(backend: Backend, name: string, parameterCount: number): Promise<boolean> {
  const values = parameterCount > 0 ? `(${Array(parameterCount).fill('NULL')})` : '';
  const explain = `EXPLAIN (FORMAT JSON, COSTS OFF) EXECUTE "${name}"${values}`;
  const json = (await backend.ask(`${PREAMBLE}; SET LOCAL plan_cache_mode = force_generic_plan; ${explain}`))?.[0]?.[0];
  const nodes = json ? planNodes(json) : undefined;
  if (!nodes) return false;
  const scans = nodes.filter((node) => !STEADY_NODES.has(node['Node Type']));
  if (!scans.every((node) => INDEX_NODES.has(node['Node Type']) && /^\w+$/.test(node['Index Name'] ?? '')))
    return false;
  if (scans.length === 0) return true;

  const indexes = await backend.ask(`
    SET LOCAL search_path = pg_catalog, pg_temp;
    SELECT relname, max(indnkeyatts) FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE relname IN (${scans.map((node) => `'${node['Index Name']}'`)}) GROUP BY relname HAVING bool_and(indisunique)`);
  const keyLengths = new Map(indexes?.map(([index, length]) => [index, Number(length)]));
  return scans.every((node) => equalityColumns(node['Index Cond']) === keyLengths.get(node['Index Name']));
}

function planNodes(json: string): PlanNode[] | undefined {
  const flatten = (node: PlanNode): PlanNode[] => [node, ...(node.Plans ?? []).flatMap(flatten)];
  try {
    return flatten((JSON.parse(json) as [{ Plan: PlanNode }])[0].Plan);
  } catch {
    // In a client encoding such as SJIS, a name may hold a byte that reads as a backslash.
    return undefined;
  }
}

function equalityColumns(condition = ''): number {
  return new Set(condition.split(' AND ').flatMap((term) => EQUALITY.exec(term)?.[1] ?? [])).size;
}
