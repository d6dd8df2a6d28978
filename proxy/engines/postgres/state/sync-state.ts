import type { Backend } from '../backend/backend.js';
import type { RepeatedStatement } from './auto-prepare.js';
import type { Schema } from './schemas.js';
import type { Probe, SessionState } from './session-state.js';
import { runProbe } from './state-transfer.js';
import type { Survey } from './survey.js';

interface Client {
  readonly state: SessionState;
  readonly gone: boolean;
}

/**
 * Finds out what a finished transaction left on its backend, and brings the client's state up to date. Most need no
 * question to the backend; the others give a promise.
 */
export function syncSessionState(
  client: Client,
  backend: Backend,
  schema: Schema,
  used?: RepeatedStatement,
): Promise<void> | undefined {
  backend.history.endedAt = backend.heardAt;
  const survey = schema.survey(backend.heardAt);
  const probe = survey && conclude(client, backend, survey);
  const candidate = used?.wantsExamination(backend.heardAt) ? used : undefined;
  return survey && !probe && !candidate ? undefined : ask(client, backend, schema, { survey, probe, candidate });
}

function conclude(client: Client, backend: Backend, survey: Survey): Probe | undefined {
  const { state } = client;
  const { history } = backend;
  const traces = survey.readsAreInert ? state.traces : 'anything';
  if (survey.compiles) history.compiledUnder ??= history.generation;
  if (traces) state.leftTraces = true;
  if (traces && traces !== 'nothing') backend.tracesOf = client;
  // Even where the survey finds nothing in some code, the next client starts with a reset.
  if (traces === 'anything') history.ranCode = true;
  const probe = state.conclude(survey, history);
  if (state.pins.size === 0) return probe;
  state.pins.delete('unchecked');
  backend.spoiled ||= state.pins.has('opaque');
  return probe;
}

async function ask(
  client: Client,
  backend: Backend,
  schema: Schema,
  known: { survey?: Survey; probe?: Probe; candidate?: RepeatedStatement },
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
