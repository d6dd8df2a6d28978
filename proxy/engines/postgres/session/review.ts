import type { Backend } from '../backend/backend.js';
import type { Candidate } from '../state/auto-prepare.js';
import type { Schema } from '../state/schemas.js';
import type { Probe, SessionState } from '../state/session-state.js';
import { runProbe } from '../state/state-transfer.js';
import type { Survey } from '../state/survey.js';

export interface Reviewed {
  readonly state: SessionState;
  readonly gone: boolean;
}

/**
 * Finds out what a finished transaction left on its backend, and brings the client's state up to date. Most need no
 * question to the backend; the others give a promise.
 */
export function review(
  client: Reviewed,
  backend: Backend,
  schema: Schema,
  used?: Candidate,
): Promise<void> | undefined {
  const survey = schema.survey(backend.heardAt);
  const probe = survey && conclude(client, backend, survey);
  const candidate = used?.wantsExamination(backend.heardAt) ? used : undefined;
  return survey && !probe && !candidate ? undefined : ask(client, backend, schema, { survey, probe, candidate });
}

function conclude(client: Reviewed, backend: Backend, survey: Survey): Probe | undefined {
  const { state } = client;
  const { residue } = backend;
  const traces = survey.readsAreInert ? state.traces : 'anything';
  if (survey.compiles) residue.compiledUnder ??= residue.generation;
  if (traces) state.leftTraces = true;
  if (traces && traces !== 'nothing') backend.tracesOf = client;
  // Even where the survey finds nothing in some code, the next client starts with a reset.
  if (traces === 'anything') residue.ranCode = true;
  else if (traces) {
    if (!residue.writer) residue.writtenUnder = residue.generation;
    residue.writer = client;
  }
  const probe = state.conclude(survey, residue);
  if (state.pins.size === 0) return probe;
  state.pins.delete('unchecked');
  backend.spoiled ||= state.pins.has('opaque');
  return probe;
}

async function ask(
  client: Reviewed,
  backend: Backend,
  schema: Schema,
  known: { survey?: Survey; probe?: Probe; candidate?: Candidate },
): Promise<void> {
  const { state } = client;
  await known.candidate?.examine(backend, state.settings.meaningKey);
  const survey = known.survey ?? (await schema.takeSurvey(backend));
  const probe = known.survey ? known.probe : survey && conclude(client, backend, survey);
  if (survey && !probe) return;
  const findings = probe && (await runProbe(backend, probe));
  if (!probe || !findings) return void state.pins.add('unchecked');
  backend.settingsKey = state.learn(probe, findings) ? state.settings.key : undefined;
}
