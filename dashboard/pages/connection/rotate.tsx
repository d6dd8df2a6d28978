import type { VNode } from 'preact';
import { FormDialog } from '../../ui/dialog.js';
import { Select } from '../../ui/fields.js';

export const GRACE = [
  ['0', 'At once'],
  ['300', 'In 5 minutes'],
  ['3600', 'In an hour'],
  ['86400', 'In a day'],
] as const;

interface RotateProps {
  name: string;
  rotate(body: { grace_seconds?: number }): Promise<unknown>;
}

export function RotateDialog({ name, rotate }: RotateProps): VNode {
  return (
    <FormDialog
      title={`Rotate the passwords of ${name}?`}
      action="Rotate passwords"
      done="Passwords rotated"
      danger
      onSubmit={(values) => rotate({ grace_seconds: values.number('grace') })}
    >
      <p class="muted">Every application that uses its connection string needs the new one.</p>
      <Select label="The old passwords stop working" name="grace" options={GRACE} />
    </FormDialog>
  );
}
