import { TenantryError } from './error.js';
import { decodeReply, encodeBody } from './json.js';
import type { Statement } from './sql.js';
import { baseUrl, send, type TransportOptions } from './transport.js';

export interface DataClientOptions extends TransportOptions {
  /** A Data API token, `dtk_…`. */
  token: string;
  /** By default `main`, unless a tenant is named. */
  branch?: string;
  tenant?: string;
  blueprint?: string;
}

export interface Result<Row = Record<string, unknown>> {
  rows: Row[];
  columns: { name: string; type: string }[];
  row_count: number;
}

export interface CallOptions {
  signal?: AbortSignal;
}

export interface ExportOptions extends CallOptions {
  format?: 'ndjson' | 'csv';
  /** Leaves CSV cells that a spreadsheet would run as formulas as they are. */
  raw?: boolean;
}

/** The Data API. A statement that may have run is never sent twice. */
export interface DataClient {
  query<Row = Record<string, unknown>>(statement: Statement, options?: CallOptions): Promise<Result<Row>>;
  /** All statements take effect, or none. */
  transaction(statements: Statement[], options?: CallOptions): Promise<Result[]>;
  /** The bytes of the file. The stream fails if the export does, so a part is never taken for the whole. */
  export(statement: Statement, options?: ExportOptions): Promise<ReadableStream<Uint8Array>>;
  /** Every row, with no limit on their number, as they arrive. */
  stream<Row = Record<string, unknown>>(statement: Statement, options?: CallOptions): AsyncGenerator<Row>;
}

export function createDataClient(options: DataClientOptions): DataClient {
  const { token, branch, tenant, blueprint } = options;
  const place = Object.entries({ 'x-branch': branch, 'x-tenant': tenant, 'x-blueprint': blueprint });
  const headers = {
    authorization: `Bearer ${token.trim()}`,
    'content-type': 'application/json',
    ...Object.fromEntries(place.filter(([, value]) => value)),
  };
  const post = (route: 'query' | 'export', body: object, { signal }: CallOptions = {}): Promise<Response> => {
    const init = { method: 'POST', headers, body: encodeBody(body), signal };
    return send(options, new Request(`${baseUrl(options)}/v1/${route}`, init), route === 'export');
  };
  const exportBytes: DataClient['export'] = async (statement, { format, raw, signal } = {}) =>
    (await post('export', { ...encode(statement), format, raw }, { signal })).body as ReadableStream<Uint8Array>;

  return {
    query: async <Row>(statement: Statement, call?: CallOptions) =>
      decodeReply<Result<Row>>(options, await (await post('query', encode(statement), call)).text()),
    async transaction(statements, call) {
      const reply = await post('query', { queries: statements.map(encode) }, call);
      return decodeReply<{ results: Result[] }>(options, await reply.text()).results;
    },
    export: exportBytes,
    async *stream<Row>(statement: Statement, call?: CallOptions) {
      // A failed export ends with a line that is no row, so each line is held back until the next has come.
      let held: string | undefined;
      try {
        for await (const line of lines(await exportBytes(statement, { ...call, format: 'ndjson' }))) {
          if (held !== undefined) yield decodeReply<Row>(options, held);
          held = line;
        }
      } catch (error) {
        throw error instanceof TenantryError || call?.signal?.aborted ? error : brokenOff(held);
      }
      if (held !== undefined) yield decodeReply<Row>(options, held);
    },
  };
}

function brokenOff(lastLine: string | undefined): TenantryError {
  const last = JSON.parse(lastLine ?? '{}');
  if (typeof last.error === 'string' && last.message && last.request_id)
    return new TenantryError(last.error, last.message, last);
  return new TenantryError('network', 'The export broke off before its end; run it again.');
}

function encode(statement: Statement): Statement {
  if (typeof statement === 'string') throw new TypeError('A statement is written sql`…`, or {query, params}.');
  return { query: statement.query, params: statement.params };
}

export async function* lines(bytes: ReadableStream<Uint8Array>): AsyncGenerator<string> {
  const [reader, decoder] = [bytes.getReader(), new TextDecoder()];
  let unfinished = '';
  try {
    for (let read = await reader.read(); !read.done; read = await reader.read()) {
      const pieces = decoder.decode(read.value, { stream: true }).split('\n');
      pieces[0] = unfinished + pieces[0];
      unfinished = pieces.pop() ?? '';
      yield* pieces;
    }
  } finally {
    await reader.cancel().catch(() => {});
  }
}
