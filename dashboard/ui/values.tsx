import type { ComponentChildren, VNode } from 'preact';
import { formatMoment, formatRelative, sentenceCase } from '../lib/format.js';

type Tone = 'good' | 'info' | 'warn' | 'bad';

const TONES: Record<Tone, string[]> = {
  good: ['ready', 'active', 'completed', 'delivered', 'ok'],
  info: ['provisioning', 'syncing', 'migrating', 'restoring', 'recovering', 'running', 'creating', 'resetting'],
  warn: ['suspended', 'deferred', 'skipped', 'partially_deleted', 'slow', 'drifted'],
  bad: ['failed', 'unreachable'],
};

export function Badge({ tone, children }: { tone?: Tone; children: ComponentChildren }): VNode {
  return <span class={`badge ${tone ?? ''}`}>{children}</span>;
}

export function isInProgress(status: string): boolean {
  return TONES.info.includes(status);
}

export function Status({ of }: { of: string }): VNode {
  const tone = Object.entries(TONES).find(([, statuses]) => statuses.includes(of))?.[0];
  return <span class={`badge status ${tone ?? ''}`}>{of === 'ok' ? 'OK' : sentenceCase(of)}</span>;
}

export function Time({ at, exact }: { at: string | null | undefined; exact?: boolean }): VNode {
  if (!at) return <span class="muted">Never</span>;
  return (
    <time dateTime={at} title={exact ? at : formatMoment(at)}>
      {exact ? formatMoment(at) : formatRelative(at)}
    </time>
  );
}

export function NameLink({ to, children }: { to: string; children: ComponentChildren }): VNode {
  return (
    <a class="name" href={to}>
      {children}
    </a>
  );
}
