import { bson, encode } from '../../../../shared/engines/mongodb/bson.js';
import {
  type Command,
  MAX_BATCH,
  MAX_DOCUMENT_BYTES,
  MAX_MESSAGE_BYTES,
} from '../../../../shared/engines/mongodb/messages.js';

/** MongoDB 8.0's. A driver is greeted before its server is known. */
const WIRE_VERSION = 25;
const SESSION_MINUTES = 30;

export function isHello({ name }: Command): boolean {
  return name === 'hello' || name === 'isMaster' || name === 'ismaster';
}

/**
 * The proxy greets as a router does. Drivers then use transactions and retryable writes, look for no other hosts, and
 * take several proxies in one URL. Without a `topologyVersion`, monitors ask now and then and keep nothing waiting.
 */
export function helloReply({ name, fields }: Command, connectionId: number): Buffer {
  return succeeded({
    helloOk: fields.has('helloOk') || undefined,
    [name === 'hello' ? 'isWritablePrimary' : 'ismaster']: true,
    msg: 'isdbgrid',
    maxBsonObjectSize: MAX_DOCUMENT_BYTES,
    maxMessageSizeBytes: MAX_MESSAGE_BYTES,
    maxWriteBatchSize: MAX_BATCH,
    localTime: new Date(),
    logicalSessionTimeoutMinutes: SESSION_MINUTES,
    connectionId,
    minWireVersion: 0,
    maxWireVersion: WIRE_VERSION,
    saslSupportedMechs: fields.has('saslSupportedMechs') ? ['PLAIN'] : undefined,
  });
}

export function succeeded(fields: object = {}): Buffer {
  return encode({ ...fields, ok: new (bson().Double)(1) });
}
