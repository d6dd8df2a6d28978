import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { Select } from '../../ui/fields.js';

const DAYS = [
  ['', 'Never'],
  ['7', 'In 7 days'],
  ['30', 'In 30 days'],
  ['90', 'In 90 days'],
  ['365', 'In a year'],
] as const;

export function ExpiryField(): VNode {
  return <Select label="Expires" name="days" options={DAYS} />;
}

export function readExpiry(values: FormValues): string | undefined {
  const days = values.number('days');
  return days ? new Date(Date.now() + days * 86_400_000).toISOString() : undefined;
}
