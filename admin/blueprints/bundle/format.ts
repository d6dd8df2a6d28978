/** A bundle holds a blueprint's versions and nothing of its project, so the same versions always give the same JSON. */

import { z } from 'zod';
import type { Workspace } from '../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../shared/errors.js';
import { engineOf } from '../../engine.js';
import { invalidInput, validate } from '../../http/input.js';
import { databaseName, settingsFields } from '../settings.js';
import { versionName, versionNumber } from '../version-name.js';

export const FORMAT = 1;

const text = z.string().refine((value) => !value.includes('\0'), 'must hold no NUL character');
const objects = z.array(z.object({ type: text, identity: text })).optional();
const name = z.string().regex(/^1\.(0|[1-9]\d{0,5})$/, 'must be a version such as 1.2');

const step = z.strictObject({
  /** `history` replaces the rows of a migration tool's table. */
  kind: z.enum(['schema', 'data', 'history']),
  sql: text,
  /** The session's settings, where they are not those of the step before. */
  session: z.record(z.string().regex(/^\w+$/), text).optional(),
  /** A data step that a migration wrote, so that a migration tool would do it too. */
  migration: z.boolean().optional(),
  /** The workspace committed after it. */
  commit: z.boolean().optional(),
  /** What the server reported as it ran. Warnings, backups and withdrawal go by these. */
  touched: objects,
  dropped: objects,
  rewritten: objects,
  temporary: z.array(text).optional(),
  uses: z.array(text).optional(),
});

const version = z.strictObject({
  version: name,
  /** The version before it. Withdrawn ones leave gaps, so numbers alone would not show that one is missing. */
  follows: name,
  transactions: z.enum(['single', 'as_written']),
  run: z.boolean(),
  settings: z.strictObject(settingsFields.partial().shape),
  steps: z.array(step),
  /** Of a `run` version: the steps that give a new tenant its rows. */
  rows: z.array(step).optional(),
});

export const bundleFields = z.object({
  format: z.literal(FORMAT),
  database: databaseName,
  versions: z.array(version),
});

export type Bundle = z.infer<typeof bundleFields>;
export type BundledVersion = z.infer<typeof version>;
export type BundledStep = z.infer<typeof step>;

export function numberOf({ version }: Pick<BundledVersion, 'version'>): number {
  return versionNumber(version) ?? 0;
}

export function parseBundle(workspace: Workspace, given: Record<string, unknown>): Bundle {
  if (typeof given.format !== 'number' || !Array.isArray(given.versions)) {
    throw invalidInput({ path: ['bundle'], message: 'is not a bundle of versions; export one from a blueprint' });
  }
  if (given.format > FORMAT) {
    throw new ApiError(
      'bad_request',
      `This bundle has format ${given.format}, from a newer Tenantry; upgrade this one.`,
      {
        reason: 'newer_bundle',
      },
    );
  }
  const { descriptor, schema } = engineOf(workspace);
  const fields = bundleFields.extend({ database: z.literal(descriptor.database) });
  const { bundle } = validate(z.object({ bundle: fields }), { bundle: given }, { abortEarly: true });
  let previous = 0;
  for (const [index, version] of bundle.versions.entries()) {
    const path = ['bundle', 'versions', index];
    if (version.follows !== versionName(previous) || numberOf(version) <= previous) {
      const found = `${version.version} follows ${version.follows} but stands behind ${versionName(previous)}`;
      throw invalidInput({ path, message: `is out of place: ${found}; export the bundle again` });
    }
    for (const list of ['steps', 'rows'] as const) {
      for (const [at, step] of (version[list] ?? []).entries()) {
        const isLate = version[list]?.[at - 1]?.kind === 'history' && step.kind !== 'history';
        const message = isLate ? 'must stand ahead of the history steps' : schema.statements.whyNotStep(step.sql);
        if (message) throw invalidInput({ path: [...path, list, at], message });
      }
    }
    previous = numberOf(version);
  }
  return bundle;
}

/** Each workspace has roles of its own, which a GRANT or a policy may name. In a bundle they are `tenantry_blueprint_…`. */
export function withRolesOf<Value>(value: Value, { from = 'tenantry_blueprint', to = 'tenantry_blueprint' }): Value {
  return JSON.parse(JSON.stringify(value).replace(RegExp(`${from}(?=_(?:owner|write|read)\\b)`, 'g'), to));
}
