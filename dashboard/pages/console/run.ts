import { connect, type Reply } from '../../lib/api.js';
import { quoteCells } from './cells.js';

export interface Target {
  on: string;
  workspace: string;
  tenant: string;
  branch: string;
}

export interface Statement {
  query: string;
  params: (string | null)[];
}

type Result = Reply<'post', '/tenants/{id}/query'>['result'];

/** What to show of one run. Every cell is quoted, as `quoteCells` leaves it. */
export interface RunResult {
  columns: NonNullable<Result['columns']>;
  rows: string[][];
  count: number;
  /** The rows that were changed, where those returned were cut. */
  affected?: number;
  truncated: boolean;
  errors: string[];
  pendingChanges?: number;
}

function outcomeOf({ result, truncated }: { result: Result; truncated: boolean }): RunResult {
  const { columns = [], rows, row_count: count, rows_affected: affected } = result;
  return { columns, rows: rows as string[][], count, affected, truncated, errors: [] };
}

/** The server cancels a statement whose request is aborted. */
export async function runSql(
  project: string,
  target: Target,
  given: Statement,
  signal: AbortSignal,
): Promise<RunResult> {
  const { on, workspace, tenant, branch } = target;
  const api = connect(project, quoteCells);
  const statement = { ...given, row_mode: 'array' as const };
  if (on === 'workspace') {
    const reply = await api.post('/workspaces/{id}/queries', { path: { id: workspace }, body: statement, signal });
    return { ...outcomeOf(reply), pendingChanges: reply.undeployed_changes };
  }
  if (on === 'branch') {
    const path = { id: project, name: branch };
    return outcomeOf(await api.post('/projects/{id}/branches/{name}/query', { path, body: statement, signal }));
  }
  const body = { ...statement, blueprint: workspace };
  if (on === 'tenant') return outcomeOf(await api.post('/tenants/{id}/query', { path: { id: tenant }, body, signal }));
  const { results = [] } = await api.post('/admin/query', { body: { ...body, all_tenants: true }, signal });
  return mergeTenants(results);
}

/** One table, with a first column for the tenant. A tenant whose columns differ cannot stand in it. */
function mergeTenants(results: NonNullable<Reply<'post', '/admin/query'>['results']>): RunResult {
  const merged: RunResult = { columns: [], rows: [], count: 0, truncated: false, errors: [] };
  const columns = results.find((one) => 'result' in one)?.result.columns ?? [];
  if (columns.length > 0) merged.columns = [{ name: 'tenant', type: 'text' }, ...columns];
  for (const one of results) {
    if ('error' in one) merged.errors.push(`${one.tenant}: ${one.error}`);
    else if (JSON.stringify(one.result.columns) !== JSON.stringify(columns)) {
      merged.errors.push(`${one.tenant}: it ran, but gave other columns; query this tenant alone to see them.`);
    } else {
      for (const row of one.result.rows as string[][]) merged.rows.push([JSON.stringify(one.tenant), ...row]);
      merged.count += one.result.row_count;
      merged.truncated ||= one.truncated;
    }
  }
  const counts = results.flatMap((one) => ('result' in one ? [one.result] : []));
  if (counts.some(({ rows_affected }) => rows_affected))
    merged.affected = counts.reduce((sum, { rows_affected, row_count }) => sum + (rows_affected ?? row_count), 0);
  return merged;
}
