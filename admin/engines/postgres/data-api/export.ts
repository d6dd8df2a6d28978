import type { ServerResponse } from 'node:http';
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import { serialize } from 'pg-protocol';
import { z } from 'zod';
import { needOf } from '../../../../shared/engines/postgres/sql/scan.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { DataApiError, failureBody } from '../../../data-api/failures.js';
import { word } from '../../../http/fields.js';
import { paramsOf, rowModeField, statementFields } from '../../../queries/fields.js';
import { newBudget } from '../../../queries/reply.js';
import { withSession } from '../queries/execute.js';
import { StatementError } from '../queries/failures.js';
import { jsonRowWriter, type RowWriter } from '../queries/json-rows.js';
import { layoutOf } from '../queries/result.js';
import type { Session } from '../queries/session.js';
import { type Statement, statementOf } from '../queries/statement.js';
import type { Column } from '../queries/types.js';
import { openPortal, PORTAL } from '../queries/uncut.js';
import { type Call, callRoutes, checkStatement, noteFailure } from './call.js';
import { csvRowWriter, writeCsvHeader } from './csv-rows.js';
import { breakOff, Download } from './download.js';

const CONTENT_TYPES = { ndjson: 'application/x-ndjson', csv: 'text/csv; charset=utf-8' };

const exportBody = z.object({
  ...statementFields,
  format: word(['ndjson', 'csv']).default('ndjson'),
  raw: z.boolean().default(false),
  row_mode: rowModeField,
  with_columns: z.boolean().default(false).describe('NDJSON begins with a line that names the columns and their types'),
});
type Options = z.infer<typeof exportBody>;

export const exportRoutes = callRoutes({
  name: 'export',
  summary: "Stream a query's rows as NDJSON or CSV, with a Data API token",
  body: exportBody,
  roleOf({ token }) {
    if (token.scopes.includes('data:export')) return 'read';
    const message = 'Exports need a token with the scope data:export.';
    throw new DataApiError('forbidden', message);
  },
  async run(call, options, bodyText) {
    const statement = statementOf(options.query, paramsOf(options, bodyText));
    call.record.statements = [statement.text];
    if (needOf(statement.facts) !== 'read') {
      throw new DataApiError('forbidden', 'An export only reads; send this statement to POST /v1/query.', {
        reason: 'export_only_reads',
      });
    }
    await checkStatement(call, statement);
    const outgoing = call.http.env.outgoing as ServerResponse;
    try {
      await withSession(call, { ...call.destination, streaming: true }, (session) =>
        download(call, session, statement, options),
      );
    } catch (error) {
      if (!outgoing.headersSent) throw error;
      const failure = JSON.stringify(failureBody(noteFailure(call, error), call.http));
      // In CSV a quote that is never closed, which no parser takes for a row.
      breakOff(
        outgoing,
        options.format === 'csv' ? `"export failed: ${failure.replaceAll('"', "'")}\n` : `${failure}\n`,
      );
    }
    return RESPONSE_ALREADY_SENT;
  },
});

async function download(call: Call, session: Session, statement: Statement, options: Options): Promise<void> {
  const { services, http, token, limits } = call;
  const headers = {
    'Content-Type': CONTENT_TYPES[options.format],
    'Content-Disposition': `attachment; filename="export.${options.format}"`,
  };
  const timeoutMs = Math.min(limits.timeout_ms, databaseTimeout(call, session));
  const body = new Download(http.env.outgoing as ServerResponse, session, headers, timeoutMs);
  const endIfRevoked = (topic: string, id: string): void => {
    if (topic === 'data-token' && id === token.id)
      session.abort(new DataApiError('unauthorized', 'The token was revoked.'));
  };
  services.changes.on('change', endIfRevoked);
  try {
    const columns = await openPortal(session, statement);
    if (!columns) throw new DataApiError('bad_request', 'This statement returns no rows; export a SELECT.');
    if (options.format === 'csv') writeCsvHeader(body.out, columns, options.raw);
    else if (options.with_columns)
      body.out.write(`{"columns":${layoutOf(columns, options.row_mode).described.text}}\n`);
    const writeRow = options.format === 'csv' ? csvRowWriter(columns, options.raw) : ndjsonRowWriter(columns, options);
    const maxRowBytes = newBudget(services).left;
    let rows = 0;
    await session.exchange([serialize.execute({ portal: PORTAL })], 'ready', {
      wantsRow(bytes): boolean {
        if (bytes <= maxRowBytes) return true;
        const message = `A row is over ${services.config.maxResultMb} MB; select less of it, or read it over the wire.`;
        throw new StatementError(SQLSTATE.programLimitExceeded, message);
      },
      onRow(bytes, start): void {
        writeRow(body.out, bytes, start);
        rows++;
        body.sendIfFull();
      },
    });
    call.record.row_count = rows;
    body.finish();
  } finally {
    services.changes.off('change', endIfRevoked);
    body.stop();
  }
}

/** As with the row limit, only a tenant's settings bind beside the token's. */
function databaseTimeout({ destination }: Call, { settings }: Session): number {
  return (destination.kind === 'tenant' && settings.query_timeout_ms) || Number.POSITIVE_INFINITY;
}

function ndjsonRowWriter(columns: Column[], { row_mode }: Options): RowWriter {
  const writeRow = jsonRowWriter(columns, row_mode);
  return (out, bytes, start) => {
    const end = writeRow(out, bytes, start);
    out.byte(0x0a);
    return end;
  };
}
