/** What a member or a key holds, in the dialogs that end it. */
import type { VNode } from 'preact';
import type { Reply } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { formatRelative, plural, sentenceCase } from '../../lib/format.js';
import { Dialog, Done, openDialog } from '../../ui/dialog.js';
import { Check, FieldGroup, Select } from '../../ui/fields.js';
import { Notice } from '../../ui/states.js';
import { GRACE } from '../connection/rotate.js';

type Ended = Pick<Reply<'delete', '/members/{user_id}'>, 'rotated' | 'still_valid'>;
export type Holdings = Ended['still_valid'];

interface Line {
  id?: string;
  name: string;
  detail: string;
}

function credentialLines({ api_keys, tokens, webhooks }: Holdings): Line[] {
  const kinds = [['API key', api_keys] as const, ['Data API token', tokens] as const];
  const credentials = kinds.flatMap(([kind, items]) =>
    items.map(({ id, name, role, project_name, last_used_at }) => ({
      id,
      name,
      detail: `${kind} · ${role} · ${project_name} · ${last_used_at ? `used ${formatRelative(last_used_at)}` : 'never used'}`,
    })),
  );
  return [
    ...credentials,
    ...webhooks.map(({ id, name, project_name }) => ({ id, name, detail: `Webhook · ${project_name}` })),
  ];
}

function passwordLines(passwords: Holdings['passwords']): Line[] {
  return passwords.map(({ kind, database, role, project_name, expires_at }) => ({
    name: database,
    detail: `${sentenceCase(kind)} password · ${role} · ${project_name}${expires_at ? ` · ends ${formatRelative(expires_at).replace('just now', 'within a minute')}` : ''}`,
  }));
}

function Lines({ lines }: { lines: Line[] }): VNode {
  return (
    <ul class="holdings" tabIndex={lines.length > 4 ? 0 : undefined}>
      {lines.map(({ name, detail }, place) => (
        <li key={place}>
          {name}
          <small>{detail}</small>
        </li>
      ))}
    </ul>
  );
}

export function CredentialList({ label, held }: { label: string; held: Holdings }): VNode | null {
  const lines = credentialLines(held);
  return lines.length === 0 ? null : (
    <FieldGroup label={label}>
      <Lines lines={lines} />
    </FieldGroup>
  );
}

/** `fate` is what becomes of those that are not kept. */
export function KeepChoice({ held, fate }: { held: Holdings; fate: string }): VNode | null {
  // A connected app acts as its person, and cannot be kept.
  const lines = credentialLines({ ...held, api_keys: held.api_keys.filter((key) => !key.oauth_managed) });
  return lines.length === 0 ? null : (
    <FieldGroup label={`${held.webhooks.length > 0 ? 'Keys, tokens and webhooks' : 'Keys and tokens'} that they made`}>
      <p class="muted">{fate} Keep those that an application needs; whoever has a copy can go on using it.</p>
      <div class="holdings">
        {lines.map(({ id, name, detail }) => (
          <Check key={id} name="keep" value={id} label={`Keep ${name}`} hint={detail} />
        ))}
      </div>
    </FieldGroup>
  );
}

export function RotateChoice({ label, held: { passwords } }: { label: string; held: Holdings }): VNode | null {
  return passwords.length === 0 ? null : (
    <FieldGroup label={label}>
      <Lines lines={passwordLines(passwords)} />
      <Check
        name="rotate"
        label={`Rotate ${plural(passwords.length, 'password')}`}
        hint="Unless rotated, they go on working. Once they are, an application that uses one needs its new connection string."
      />
      <Select label="Rotated passwords stop working" name="grace" options={GRACE} />
    </FieldGroup>
  );
}

export function readChoices(values: FormValues): { rotate: boolean; grace_seconds?: number; keep?: string } {
  const keep = values.list('keep').join(',') || undefined;
  return { rotate: values.checked('rotate'), grace_seconds: values.number('grace'), keep };
}

/** Says what is left to do, if anything is. */
export function showEnded(title: string, { rotated, still_valid }: Ended): void {
  const left = [...credentialLines(still_valid), ...passwordLines(still_valid.passwords)];
  if (rotated.length + left.length === 0) return;
  openDialog(
    <Dialog title={title} wide>
      <div class="stack">
        {rotated.length > 0 && (
          <FieldGroup label="Rotated">
            <Notice>Give the new connection strings to the applications that use these.</Notice>
            <Lines lines={passwordLines(rotated)} />
          </FieldGroup>
        )}
        {left.length > 0 && (
          <FieldGroup label="Still working">
            <Notice tone="warn">Whoever has a copy of one of these can still use it.</Notice>
            <Lines lines={left} />
          </FieldGroup>
        )}
        <Done />
      </div>
    </Dialog>,
  );
}
