import { connect, type Reply } from '../../lib/api.js';
import { quoteCells } from './cells.js';

export interface Target {
  on: string;
  workspace: string;
  tenant: string;
}

type Result = Reply<'post', '/tenants/{id}/query'>['result'];

/** What to show of one run. Every cell is quoted, as `quoteCells` leaves it. */
export interface Outcome {
  columns: Result['columns'];
  rows: string[][];
  count: number;
  truncated: boolean;
  errors: string[];
  pendingChanges?: number;
}

function outcomeOf({ result, truncated }: { result: Result; truncated: boolean }): Outcome {
  return { columns: result.columns, rows: result.rows as string[][], count: result.row_count, truncated, errors: [] };
}

export async function runSql(project: string, { on, workspace, tenant }: Target, query: string): Promise<Outcome> {
  const api = connect(project, quoteCells);
  const statement = { query, row_mode: 'array' as const };
  if (on === 'workspace') {
    const reply = await api.post('/workspaces/{id}/queries', { path: { id: workspace }, body: statement });
    return { ...outcomeOf(reply), pendingChanges: reply.undeployed_changes };
  }
  const body = { ...statement, blueprint: workspace };
  if (on === 'tenant') return outcomeOf(await api.post('/tenants/{id}/query', { path: { id: tenant }, body }));
  const { results = [] } = await api.post('/admin/query', { body: { ...body, all_tenants: true } });
  return mergeTenants(results);
}

/** One table, with a first column for the tenant. A tenant whose columns differ cannot stand in it. */
function mergeTenants(results: NonNullable<Reply<'post', '/admin/query'>['results']>): Outcome {
  const merged: Outcome = { columns: [], rows: [], count: 0, truncated: false, errors: [] };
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
  return merged;
}
