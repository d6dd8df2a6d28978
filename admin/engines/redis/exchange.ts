/**
 * A registered server holds one database, so what is to replace that is prepared on a local one. It is then copied to
 * the server's second numbered database, and swapped with the first. The third holds the way back meanwhile.
 */
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import { hmac } from '../../../shared/secrets/tokens.js';
import type { Exchange } from '../../engine/exchange.js';
import type { Services } from '../../services.js';
import { snapshotOf } from './dumps.js';
import { type Command, withEngineErrors } from './protocol/client.js';
import { Input } from './protocol/input.js';
import { readRdb } from './protocol/rdb.js';
import { openWriter, resumeExpiry } from './protocol/writer.js';
import { installing } from './schema/libraries.js';
import { withDatabase } from './servers/connections.js';

const [LIVE, SPARE, JOURNAL] = [0, 1, 2];
const CLEAR: Command[] = [['SELECT', SPARE], ['FLUSHDB'], ['SELECT', JOURNAL], ['FLUSHDB']];

/** A script can copy a key to another numbered database, but cannot guess this name. */
function journalKey({ vault }: Services, { sealed_secret }: PlacedDatabase): string {
  return hmac(vault.decrypt(sealed_secret), 'exchange').toString('hex');
}

export const exchange: Exchange = withEngineErrors<Exchange>({
  begin: (services, live, other) =>
    withDatabase(services, live, async (client) => {
      await client.callAll([...CLEAR, ['SELECT', SPARE]]);
      const writer = await openWriter(client);
      const input = new Input(snapshotOf(services, other));
      const libraries: Buffer[] = [];
      try {
        for await (const items of readRdb(input, writer.rdbVersion)) {
          libraries.push(...items.flatMap(({ library }) => library ?? []));
          await writer.write(items.flatMap(({ key }) => key?.commands() ?? []));
        }
      } finally {
        await input.close();
        await writer.finish();
      }
      const before = await client.callForBytes('FUNCTION', 'DUMP');
      await client.transact([
        ['SWAPDB', LIVE, SPARE],
        ['SELECT', JOURNAL],
        ['HSET', journalKey(services, live), 'incoming', other.id, 'libraries', before],
        installing(libraries),
      ]);
    }).then(() => []),

  async settle(services, live) {
    if (live.server.address.keeper) return;
    await withDatabase(services, live, async (client) => {
      const key = journalKey(services, live);
      await client.call('SELECT', JOURNAL);
      const [incoming, libraries] = await client.callForBytes<(Buffer | null)[]>('HMGET', key, 'incoming', 'libraries');
      if (libraries && String(incoming) !== live.id)
        await client.transact([
          ['SWAPDB', LIVE, SPARE],
          ['FUNCTION', 'RESTORE', libraries, 'FLUSH'],
          ['DEL', key],
        ]);
      await client.transact(CLEAR);
      await resumeExpiry(client);
    });
  },
});
