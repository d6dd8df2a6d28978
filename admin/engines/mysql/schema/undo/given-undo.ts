import type { SessionSettings, Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { variablesAssigned } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { STEP_SETTINGS } from '../../../../../shared/engines/mysql/capture/settings.js';
import { splitStatements } from '../../../../../shared/engines/mysql/sql/split.js';
import { invalidInput } from '../../../../http/input.js';
import { countsEarlierStep } from '../apply/looking-back.js';
import { whyNotStep } from '../statements/checks.js';
import { outlineOf } from '../statements/outline.js';
import { portable } from '../statements/text.js';

/** A SET of one of the settings that steps have holds for those behind it. */
export function stepsOfUndo(undo: string[], workspace: string): Step[] {
  let settings: SessionSettings = {};
  const steps = undo
    .flatMap((text) => splitStatements(text, { delimiters: true }))
    .flatMap(({ text }): Step[] => {
      const sql = portable(text, workspace);
      const { kind, name, objects, tokens } = outlineOf(sql);
      const [setting = '', , value = ''] = tokens.slice(-3).map((token) => token.value);
      if (kind === 'SET' && tokens.length <= 5 && STEP_SETTINGS.includes(setting.toLowerCase())) {
        settings = { ...settings, [setting.toLowerCase()]: value };
        return [];
      }
      const message = whyNotStep(sql);
      if (message) throw invalidInput({ path: ['undo'], message });
      if (kind === 'SET') return [{ sql, kind: 'data', settings, temporary: variablesAssigned(tokens) }];
      if (kind.includes('TEMPORARY')) return [{ sql, kind: 'data', settings, temporary: [name.toLowerCase()] }];
      return [{ sql, kind: objects.length > 0 ? 'schema' : 'data', settings }];
    });
  if (steps.length === 0) throw invalidInput({ path: ['undo'], message: 'must hold a statement' });
  if (steps.some(countsEarlierStep))
    throw invalidInput({ path: ['undo'], message: 'must not hold ROW_COUNT() or FOUND_ROWS(); count with a SELECT' });
  return steps;
}
