import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Step } from '../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { Turns } from '../../shared/concurrency.js';
import { audit, type Origin } from '../audit/record.js';
import type { PlacedDatabase } from '../servers/connections.js';
import { discardDatabase } from '../servers/databases.js';
import { nodeState, type Services } from '../services.js';
import { type Draft, hasPreviousShape, isEmpty, readDraft, requireDecidedSteps } from './draft.js';
import { type Proof, prove } from './proof.js';
import { changesIn, lockQueue } from './queue.js';
import { createAtVersion, keepTemplate, retireTemplates } from './templates.js';
import { versionName } from './version-name.js';
import { readVersion } from './versions.js';

export interface Sealed {
  version: number;
  warnings: string[];
  /** From a rehearsal: the steps of a version that does not exist yet. */
  draftSteps?: Step[];
}

/** This only saves work. Between nodes, the check in `storeVersion` decides. */
const seals = nodeState(() => new Turns());

/** Makes the next version of whatever is pending. With nothing pending, it resolves to the newest. */
export function sealPending(services: Services, workspace: Workspace, origin: Origin): Promise<Sealed> {
  const { catalog } = services;
  return seals(services).take(workspace.id, 1, async () => {
    for (;;) {
      const sealed = await withProvenDraft(services, workspace, (draft, proof, template) =>
        catalog.transaction().execute(async (transaction) => {
          if (!(await storeVersion(transaction, draft, proof))) return undefined;
          const version = draft.previous.number + 1;
          await keepTemplate(transaction, template, version);
          await retireTemplates(transaction, workspace.id);
          await audit(transaction, origin, 'blueprint.sealed', {
            blueprint: workspace.name,
            version: versionName(version),
          });
          return { version, warnings: proof.warnings };
        }),
      );
      if (sealed) return sealed;
    }
  });
}

/** Checks all that sealing checks, and stores nothing. */
export function rehearseSeal(services: Services, workspace: Workspace): Promise<Sealed> {
  return withProvenDraft(services, workspace, async ({ previous }, { steps, warnings }) => ({
    version: previous.number + 1,
    warnings,
    draftSteps: steps,
  }));
}

/** The database in which the draft was proven is dropped afterwards, unless `use` keeps it. */
async function withProvenDraft<Result>(
  services: Services,
  workspace: Workspace,
  use: (draft: Draft, proof: Proof, database: PlacedDatabase) => Promise<Result>,
): Promise<Result | Sealed> {
  const draft = await readDraft(services, workspace);
  const nothingNew = (warnings: string[]): Sealed => ({ version: draft.previous.number, warnings });
  if (isEmpty(draft) && (await hasPreviousShape(services, draft))) return nothingNew([]);
  await requireDecidedSteps(services, draft);
  const place = { ...draft, version: draft.previous.number };
  const database = await createAtVersion(services, place, { kind: 'template', ownerId: workspace.id });
  try {
    const proof = await prove(services, draft, database);
    return isEmpty(draft) ? nothingNew(proof.warnings) : await use(draft, proof, database);
  } finally {
    const kept = services.catalog
      .selectFrom('blueprint_templates')
      .select('version')
      .where('database_id', '=', database.id);
    if (!(await kept.executeTakeFirst())) await discardDatabase(services.catalog, database.id);
  }
}

/** False if another seal, or a decision about the queue, came first. */
async function storeVersion(transaction: Catalog, draft: Draft, { steps, shape }: Proof): Promise<boolean> {
  const { workspace, previous, changes } = draft;
  const number = previous.number + 1;
  const last = changes.at(-1)?.position ?? 0;
  await lockQueue(transaction, workspace.id);
  if ((await readVersion(transaction, workspace.id)).number !== previous.number) return false;
  const queued = (await changesIn(transaction, workspace.id, 'queued')).filter(({ position }) => position <= last);
  if (queued.map(({ id }) => id).join() !== changes.map(({ id }) => id).join()) return false;

  await transaction
    .insertInto('blueprint_versions')
    .values({
      workspace_id: workspace.id,
      number,
      steps: JSON.stringify(steps),
      settings: draft.settings,
      shape: { major: shape.major, parts: shape.parts },
      history_digest: draft.history.digest,
      ddl_count: changes.filter(({ kind }) => kind === 'schema').length,
    })
    .execute();
  const open = transaction.updateTable('workspace_changes').where('workspace_id', '=', workspace.id);
  await open
    .set({ state: 'sealed', version: number })
    .where('id', '=', sql<string>`ANY(${changes.map(({ id }) => id)}::uuid[])`)
    .execute();
  await open
    .set({ version: number })
    .where('version', 'is', null)
    .where((eb) => eb('state', '=', 'omitted').or(eb('state', '=', 'undecided').and('position', '<', last)))
    .execute();
  await transaction
    .deleteFrom('workspace_changes')
    .where('workspace_id', '=', workspace.id)
    .where('state', '=', 'undecided')
    .where('position', '<', last)
    .where(sql<boolean>`facts @> '{"plainInsert": true}'`)
    .execute();
  return true;
}
