import { type Logger, pino, stdSerializers } from 'pino';
import type { Config } from './config/config.js';

export type Log = Logger;

/** Drivers hang whole clients and rows on their errors, passwords included, so only these fields are logged. */
function serializeError(error: unknown): unknown {
  if (!(error instanceof Error)) return error;
  const { type, message, stack, code } = stdSerializers.err(error);
  return { type, message, stack, code };
}

/** JSON lines on standard error, or readable lines when that is a terminal. */
export async function createLog(config: Pick<Config, 'logLevel' | 'logFormat'>): Promise<Log> {
  const options = { level: config.logLevel, serializers: { err: serializeError } };
  const readable = config.logFormat === 'auto' ? process.stderr.isTTY : config.logFormat === 'pretty';
  if (!readable) return pino(options, process.stderr);
  const { PinoPretty } = await import('pino-pretty');
  return pino(options, PinoPretty({ destination: 2, sync: true, ignore: 'pid,hostname', singleLine: true }));
}
