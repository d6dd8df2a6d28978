import type { Catalog } from '../../../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginName, VERSION_LIBRARY } from '../../../../shared/engines/redis/roles.js';
import { ApiError } from '../../../../shared/errors.js';
import { differingParts } from '../../../blueprints/differences.js';
import { changesIn, lockQueue, takePositions } from '../../../blueprints/queue.js';
import type { StepEngine } from '../../../blueprints/stepwise/engine.js';
import { stepwiseSchema } from '../../../blueprints/stepwise/index.js';
import type { Schema } from '../../../engine/schema.js';
import { invalidInput } from '../../../http/input.js';
import type { Services } from '../../../services.js';
import { type Client, throwAsEngineError } from '../protocol/client.js';
import { withDatabase } from '../servers/connections.js';
import { applyStatements, readLibraries, readStatement, statementFor, stepFor } from './libraries.js';
import { isSchemaLocked } from './lock.js';
import { runnerOf } from './runner.js';

const NOT_A_STEP = 'must be one FUNCTION LOAD or FUNCTION DELETE';

const stepEngine: StepEngine = {
  connect: (services, database, work) => withDatabase(services, database, (client) => work(runnerOf(services, client))),
  throwAsEngineError,
  // Every server that is admitted loads the same libraries.
  sortOf: async () => ({ key: 'redis', major: 0, name: 'Redis' }),
  stepOf: ({ statement }) => stepFor(statement),
  stepsOfUndo(undo) {
    if (!undo[0] || !undo.every(readStatement)) throw invalidInput({ path: ['undo'], message: `${NOT_A_STEP} each` });
    return undo.map(stepFor);
  },
  isBlank: ({ parts }) => Object.keys(parts).length === 0,
  compareShapes: differingParts,
  whyIrreversible: () => undefined,
};

export const schema: Schema = stepwiseSchema(stepEngine, {
  statements: {
    warningsOf: (changes) =>
      changes.map(({ statement }) =>
        readStatement(statement)?.code ? [] : ['Clients that still call its functions will fail.'],
      ),
    backfills: () => ({ pendingNames: [], writesToDeployedTable: () => false, includes: () => false }),
    sourcesOf: () => ({ names: [], tables: [], readsWholeRows: '$^' }),
    checkDataStep: refuseDataStep,
    standsAlone: () => true,
    whyNotStep: (text) => (readStatement(text) ? undefined : NOT_A_STEP),
  },
  workspaces: {
    collect,
    runDataStep: async () => refuseDataStep(),
    readTables: async () => [],
    readStatements: (services, database) =>
      withDatabase(services, database, async (client) =>
        [...(await readLibraries(client))].flatMap(([name, code]) =>
          name === VERSION_LIBRARY ? [] : statementFor(name, code),
        ),
      ),
  },
  tenants: {
    async dropCommandLogin(services, database) {
      await services.changes.applied();
      await withDatabase(services, database, (client) =>
        client.call('CLIENT', 'KILL', 'USER', loginName(database.name, 'owner')),
      );
    },
  },
});

function refuseDataStep(): never {
  throw new ApiError(
    'bad_request',
    'A Redis version holds settings and function libraries, but no keys; write to each tenant instead.',
  );
}

/** Nothing is captured as it runs. The queue gets whatever the workspace's libraries differ by from those that it knows. */
function collect(services: Services, database: PlacedDatabase): Promise<void> {
  const workspace_id = database.owner_id;
  return withDatabase(services, database, async (client) => {
    if ((await findChanges(services.catalog, client, workspace_id)).length === 0) return;
    await services.catalog.transaction().execute(async (transaction) => {
      await lockQueue(transaction, workspace_id);
      for (const [name, code] of await findChanges(transaction, client, workspace_id)) {
        const [position = 0] = await takePositions(transaction, 1);
        const facts = { [code === undefined ? 'dropped' : 'touched']: [{ type: 'library', identity: name }] };
        const change = {
          kind: 'schema',
          state: 'queued',
          statement: statementFor(name, code),
          settings: {},
          facts,
        } as const;
        await transaction
          .insertInto('workspace_changes')
          .values({ ...change, workspace_id, position })
          .execute();
      }
    });
  });
}

/** Deletions come first and new libraries last, since a function may have moved from one to another. */
async function findChanges(catalog: Catalog, client: Client, workspaceId: string): Promise<[string, string?][]> {
  const present = await readLibraries(client);
  // A bundle is being loaded, and its libraries are not in the catalog yet.
  if (present.delete(VERSION_LIBRARY) && (await isSchemaLocked(client))) return [];
  const history = await changesIn(catalog, workspaceId, 'sealed', 'omitted', 'queued');
  const statements = history.sort((a, b) => a.position - b.position).map(({ statement }) => statement);
  const known = applyStatements(new Map(), statements);
  const rank = (name: string): number => (present.has(name) ? (known.has(name) ? 1 : 2) : 0);
  return [...new Set([...known.keys(), ...present.keys()])]
    .filter((name) => known.get(name) !== present.get(name))
    .sort((a, b) => rank(a) - rank(b) || (a < b ? -1 : 1))
    .map((name) => [name, present.get(name)]);
}
