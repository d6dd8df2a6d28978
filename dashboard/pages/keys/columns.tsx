import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { AdminButton } from '../../ui/button.js';
import { Select } from '../../ui/fields.js';
import type { Column } from '../../ui/table.js';
import { Status, Time } from '../../ui/values.js';

const DAYS = [
  ['', 'Never'],
  ['7', 'In 7 days'],
  ['30', 'In 30 days'],
  ['90', 'In 90 days'],
  ['365', 'In a year'],
] as const;

/** What keys and tokens have in common. */
export interface Credential {
  name: string;
  masked: string;
  rights: string;
  reach: string;
  status: string;
  last_used_at: string | null;
  expires_at: string | null;
  askToRevoke(): unknown;
}

export function revocationOf(name: string): { title: string; text: string; action: string; done: string } {
  const text = 'Whatever uses it stops working at once. This cannot be undone.';
  return { title: `Revoke ${name}?`, text, action: 'Revoke', done: `Revoked ${name}` };
}

export const CREDENTIAL_COLUMNS: Column<Credential>[] = [
  {
    title: 'Name',
    cell: ({ name, masked }) => (
      <div class="wrap">
        <strong>{name}</strong>
        <small>{masked}</small>
      </div>
    ),
  },
  {
    title: 'Access',
    style: 'minor',
    cell: ({ rights, reach }) => (
      <div class="wrap">
        {rights}
        <small>{reach}</small>
      </div>
    ),
  },
  { title: 'Status', cell: ({ status }) => <Status of={status} /> },
  { title: 'Last used', style: 'minor', cell: ({ last_used_at }) => <Time at={last_used_at} /> },
  { title: 'Expires', style: 'minor', cell: ({ expires_at }) => <Time at={expires_at} /> },
  {
    title: 'Actions',
    style: 'actions',
    cell: (credential) =>
      credential.status === 'active' && <AdminButton onClick={credential.askToRevoke}>Revoke</AdminButton>,
  },
];

export function ExpiryField(): VNode {
  return <Select label="Expires" name="days" options={DAYS} />;
}

export function readExpiry(values: FormValues): string | undefined {
  const days = values.number('days');
  return days ? new Date(Date.now() + days * 86_400_000).toISOString() : undefined;
}
