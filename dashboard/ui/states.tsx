import type { ComponentChildren, VNode } from 'preact';
import { sentenceFor, TenantryError } from '../lib/api.js';
import { type Loading, refresh } from '../lib/load.js';
import { Button } from './button.js';
import { Icon, type IconName } from './icon.js';

export function Notice({ tone, children }: { tone?: 'bad' | 'warn'; children: ComponentChildren }): VNode {
  return (
    <div class={`notice ${tone ?? 'info'}`} role={tone === 'bad' ? 'alert' : undefined}>
      <Icon name={tone ? 'warning' : 'info'} />
      <div>{children}</div>
    </div>
  );
}

export function Warnings({ warnings }: { warnings: string[] }): VNode[] {
  return warnings.map((warning) => (
    <Notice key={warning} tone="warn">
      {warning}
    </Notice>
  ));
}

interface EmptyProps {
  icon: IconName;
  title: string;
  text?: string;
  children?: ComponentChildren;
}

export function Empty({ icon, title, text, children }: EmptyProps): VNode {
  return (
    <div class="empty">
      <Icon name={icon} />
      <h3>{title}</h3>
      {text && <p>{text}</p>}
      {children}
    </div>
  );
}

/** Shows its children once there is something to show, and else that it is loading or why it failed. */
export function Loaded<Data>(props: { from: Loading<Data>; children(data: Data): ComponentChildren }): VNode {
  const { data, error } = props.from;
  if (data !== undefined) {
    return (
      <>
        {error && <Notice tone="warn">This may be out of date. {sentenceFor(error)}</Notice>}
        {props.children(data)}
      </>
    );
  }
  if (!error) return <div class="skeleton" role="progressbar" aria-label="Loading" />;
  const missing = error instanceof TenantryError && error.status === 404;
  return (
    <div role="alert">
      <Empty
        icon={missing ? 'search' : 'warning'}
        title={missing ? 'Not found' : 'This did not load'}
        text={sentenceFor(error)}
      >
        <Button onClick={refresh}>Try again</Button>
      </Empty>
    </div>
  );
}
