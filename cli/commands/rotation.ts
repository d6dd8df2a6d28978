import { number, withDefault } from '../define.js';

export const rotationFlags = {
  graceSeconds: withDefault(number('--grace-seconds <seconds>', 'How long the old passwords still work'), 0),
};

export function rotationConsequence(name: string, graceSeconds: number): string {
  return `This ends the present passwords of "${name}" ${graceSeconds ? `in ${graceSeconds} s` : 'at once'}.`;
}
