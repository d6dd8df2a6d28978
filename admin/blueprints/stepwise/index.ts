import { failingThrough } from '../../engine/errors.js';
import type { Schema } from '../../engine/schema.js';
import { describeDifferences } from '../differences.js';
import { withBundleReplay } from './bundle-replay.js';
import type { StepEngine } from './engine.js';
import { revert } from './revert.js';
import { replayEach } from './scratch.js';
import { withSession } from './session.js';
import { build, comparer, inspect, prove } from './versions.js';
import { planWayBack } from './way-back.js';

interface OwnParts {
  statements: Schema['statements'];
  workspaces: Omit<Schema['workspaces'], 'startCapture' | 'revert' | 'withBundleReplay'>;
  tenants: Omit<Schema['tenants'], 'withSession'>;
}

/** The schema facet of an engine whose schema changes each commit by themselves, and whose capture is kept in the catalog. */
export function stepwiseSchema(engine: StepEngine, own: OwnParts): Schema {
  const guarded = <Part extends object>(part: Part): Part => failingThrough(part, engine.throwAsEngineError);
  return {
    keepsTemplates: false,
    statements: own.statements,
    workspaces: guarded<Schema['workspaces']>({
      ...own.workspaces,
      startCapture: async (services, database, missed = []) =>
        missed[0] ? engine.connect(services, database, (runner) => replayEach(engine, runner, missed)) : [],
      revert: (...given) => revert(engine, ...given),
      withBundleReplay: (...given) => withBundleReplay(engine, ...given),
    }),
    versions: guarded<Schema['versions']>({
      build: (services, place, purpose) => build(engine, services, place, purpose),
      inspect: (...given) => inspect(engine, ...given),
      prove: (...given) => prove(engine, ...given),
      planWayBack: (...given) => planWayBack(engine, ...given),
      compareShapes: (expected, actual) => describeDifferences(engine.compareShapes(expected, actual)),
      comparer: (...given) => comparer(engine, ...given),
    }),
    tenants: guarded<Schema['tenants']>({ ...own.tenants, withSession: (...given) => withSession(engine, ...given) }),
  };
}
