import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { sentenceFor } from '../lib/api.js';
import { refresh } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { Icon, type IconName } from './icon.js';
import { toast } from './toast.js';

interface ButtonProps {
  children?: ComponentChildren;
  kind?: 'primary' | 'danger' | 'quiet';
  icon?: IconName;
  /** Its name, where it shows only an icon or its text needs more context. */
  label?: string;
  /** Why it cannot be pressed now. */
  blocked?: string | false;
  busy?: boolean;
  submit?: boolean;
  /** While a promise is pending the button is busy; a rejection is shown. */
  onClick?(): unknown;
}

export function Button({ children, kind, icon, label, blocked, busy, submit, onClick }: ButtonProps): VNode {
  const [working, setWorking] = useState(false);
  // It is not `disabled`, which would take the focus away and hide the reason from the keyboard.
  const inert = Boolean(blocked || busy || working);
  const press = (event: Event): void => {
    if (inert) event.preventDefault();
    const outcome = inert ? undefined : onClick?.();
    if (!(outcome instanceof Promise)) return;
    setWorking(true);
    outcome.catch((error: Error) => toast(sentenceFor(error), 'bad')).finally(() => setWorking(false));
  };
  return (
    <button
      type={submit ? 'submit' : 'button'}
      class={`button ${kind ?? ''} ${children ? '' : 'square'}`}
      aria-label={label}
      title={blocked || (children ? undefined : label)}
      aria-disabled={inert}
      aria-busy={busy || working}
      onClick={press}
    >
      {icon && <Icon name={icon} />}
      {children}
    </button>
  );
}

export function AdminButton(props: ButtonProps): VNode {
  const isAdmin = useProject().me.role === 'admin';
  return <Button {...props} blocked={isAdmin ? props.blocked : 'Only an admin of this project can do this'} />;
}

/** Makes a change that needs no dialog, says that it is done, and shows its effect. */
export async function perform(change: Promise<unknown>, done: string): Promise<void> {
  await change.finally(refresh);
  toast(done);
}
