/**
 * Exchanges what two databases of a server hold, by copying: a time series cannot be renamed, and a rename into another
 * database copies too. At each stage both contents are whole somewhere, and a record says where.
 */
import type { Collection } from 'mongodb';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Exchange } from '../../../engine/exchange.js';
import { withCatalogLocks } from '../../../servers/catalog-locks.js';
import { journalName } from '../../../servers/public-names.js';
import { findDatabase } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { EXCHANGES } from '../databases/lifecycle.js';
import { withEngineErrors } from '../errors.js';
import { withServer } from '../servers/connections.js';
import { copyDatabase } from './index.js';

/** `saved`: the journal has what `live` held. `moved`: and `live` has what `other` held. */
type Stage = 'untouched' | 'saved' | 'moved';

interface Progress {
  /** The name that the route has. */
  _id: string;
  live: string;
  other: string;
  stage: Stage;
}

export const exchange: Exchange = withEngineErrors<Exchange>({
  begin: (services, live, other) =>
    withJournal(services, live, async (journal) => {
      await journal.records((all) =>
        all.insertOne({ _id: live.name, live: live.id, other: other.id, stage: 'untouched' }),
      );
      await journal.overwrite(journal.name, live.name);
      await journal.reach('saved');
      await journal.overwrite(live.name, other.name);
      await journal.reach('moved');
      await journal.overwrite(other.name, journal.name);
    }).then(() => []),

  settle: (services, live) =>
    withJournal(services, live, async (journal) => {
      const progress = await journal.records((all) => all.findOne({ _id: live.name }));
      if (!progress) return;
      // Once the catalog has switched, the name belongs to the other row.
      const stage = progress.live === live.id ? progress.stage : 'untouched';
      if (stage === 'moved') {
        const other = await findDatabase(services.catalog, progress.other);
        if (other) await journal.overwrite(other.name, live.name);
        await journal.reach('saved');
      }
      if (stage !== 'untouched') await journal.overwrite(live.name, journal.name);
      await journal.reach('untouched');
      await journal.empty(journal.name);
      await journal.records((all) => all.deleteOne({ _id: live.name }));
    }),
});

function withJournal(
  services: Services,
  live: PlacedDatabase,
  work: (journal: Journal) => Promise<void>,
): Promise<void> {
  return withCatalogLocks(services, async (locks) => {
    await locks.take(`exchange ${live.name} on ${live.server_id}`);
    await work(new Journal(services, live));
  });
}

class Journal {
  readonly name: string;

  constructor(
    private readonly services: Services,
    private readonly live: PlacedDatabase,
  ) {
    this.name = journalName(live.name);
  }

  records<Result>(work: (all: Collection<Progress>) => Promise<Result>): Promise<Result> {
    return withServer(this.services, this.live.server, (client) => work(client.db('admin').collection(EXCHANGES)));
  }

  async reach(stage: Stage): Promise<void> {
    await this.records((all) => all.updateOne({ _id: this.live.name }, { $set: { stage } }));
  }

  async empty(name: string): Promise<void> {
    await withServer(this.services, this.live.server, (client) => client.db(name).dropDatabase());
  }

  async overwrite(name: string, source: string): Promise<void> {
    const { server } = this.live;
    await this.empty(name);
    await copyDatabase(this.services, { server, name: source }, { server, name });
  }
}
