import { type Command, CommanderError } from 'commander';
import { TenantryError } from '../shared/client/error.js';
import { sentenceFor } from '../shared/client/sentences.js';
import { SetupError } from '../shared/errors.js';
import { hintFor } from './hints.js';
import { printable, printableLines } from './terminal/output.js';

export const EXIT = {
  failed: 1,
  usage: 2,
  denied: 3,
  notFound: 4,
  conflict: 5,
  unavailable: 6,
  interrupted: 130,
} as const;

export const EXIT_HELP =
  'Exit codes: 0 done, 1 failed, 2 wrong usage or input, 3 not allowed, 4 not found, 5 conflict, 6 try again later.';

/** A failure of the command itself, with a sentence for its user. */
export class CommandError extends Error {
  constructor(
    message: string,
    readonly exitCode: number = EXIT.usage,
  ) {
    super(message);
  }
}

/** Says what went wrong, as JSON too if that was asked for, and gives the exit code. A bug keeps its stack trace. */
export function reportFailure(error: unknown, json: boolean, command?: Command): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
  if (!(error instanceof SetupError || error instanceof CommandError || error instanceof TenantryError)) throw error;
  const fromApi = error instanceof TenantryError ? error : undefined;
  if (json)
    console.log(
      JSON.stringify({ ...fromApi?.body, success: false, code: fromApi?.code ?? 'failed', error: error.message }),
    );
  const sentence = sentenceFor(error, (field) => flagOf(command, field));
  const text = error instanceof SetupError ? printableLines(sentence, '') : printable(sentence);
  console.error(text + (fromApi?.sqlstate ? ` (SQLSTATE ${fromApi.sqlstate})` : ''));
  if (Array.isArray(fromApi?.body.errors))
    for (const one of fromApi.body.errors) console.error(`  ${printable(String(one))}`);
  const hint = fromApi && (hintFor(fromApi.reason, fromApi.body) ?? fromApi.body.hint);
  if (typeof hint === 'string') console.error(printable(hint));
  if (fromApi?.code === 'job_failed' && fromApi.body.job_id && !fromApi.body.dry_run)
    console.error(
      `To go on with the tenants that lack it: tenantry deployments retry ${fromApi.body.job_id}${fromApi.body.run ? " --run '<command>'" : ''}\n` +
        `To leave the version behind: tenantry blueprints withdraw ${fromApi.body.blueprint_id} ${fromApi.body.version}`,
    );
  if (fromApi?.code === 'network' && fromApi.reason !== 'tls')
    console.error('Start it with `tenantry up`, or name another with --url or TENANTRY_URL.');
  if (fromApi) return exitCodeOf(fromApi);
  return error instanceof CommandError ? error.exitCode : EXIT.failed;
}

function flagOf(command: Command | undefined, field: string): string | undefined {
  return command?.options.find(({ long }) => long === `--${field.replaceAll('_', '-')}`)?.long;
}

function exitCodeOf({ status, code, sqlstate }: TenantryError): number {
  if (code === 'network' || status === 429 || status === 503) return EXIT.unavailable;
  if (status === 401 || status === 403) return EXIT.denied;
  if (code === 'not_found') return EXIT.notFound;
  if (status === 409) return EXIT.conflict;
  return (status === 400 && !sqlstate) || status === 413 ? EXIT.usage : EXIT.failed;
}
