import { z } from 'zod';

const TYPE_NAMES: Record<string, string> = {
  array: 'a list',
  boolean: 'true or false',
  int: 'a whole number',
  number: 'a number',
  object: 'an object',
  record: 'an object',
  string: 'a string',
};
const UNITS: Record<string, string> = { array: 'item', string: 'character' };

/** For the problems that a schema has no words of its own for. */
export function wordingOf(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'is required';
  if (issue.code === 'invalid_type') return `must be ${TYPE_NAMES[issue.expected] ?? issue.expected}`;
  if (issue.code === 'too_small') return bound(issue.inclusive ? 'at least' : 'above', issue.minimum, issue.origin);
  if (issue.code === 'too_big') return bound(issue.inclusive ? 'at most' : 'below', issue.maximum, issue.origin);
  if (issue.code === 'unrecognized_keys' && issue.inst instanceof z.ZodObject) {
    return `takes only ${Object.keys(issue.inst.shape).join(', ')}`;
  }
  return undefined;
}

function bound(side: string, limit: number | bigint, origin: string): string {
  const unit = UNITS[origin];
  return unit ? `must hold ${side} ${limit} ${unit}${limit === 1 ? '' : 's'}` : `must be ${side} ${limit}`;
}
