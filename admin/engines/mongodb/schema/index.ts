import { stepwiseSchema } from '../../../blueprints/stepwise/index.js';
import { collect } from './capture/collect.js';
import { dropCommandLogin } from './command-login.js';
import { runDataStep } from './data-step.js';
import { readStatements, readTables } from './inspect.js';
import { stepEngine } from './runner.js';
import { backfills, sourcesOf } from './statements/backfills.js';
import { checkDataStep, standsAlone, whyNotStep } from './statements/checks.js';
import { warningsOf } from './statements/warnings.js';

export const schema = stepwiseSchema(stepEngine, {
  statements: { warningsOf, backfills, sourcesOf, checkDataStep, standsAlone, whyNotStep },
  workspaces: { collect, runDataStep, readTables, readStatements },
  tenants: { dropCommandLogin },
});
