import type { VNode } from 'preact';
import { Page } from '../../ui/layout.js';
import { ApiKeys } from './api-keys.js';
import { DataTokens } from './data-tokens.js';

export function KeysPage(): VNode {
  return (
    <Page title="Keys and tokens" text="Each is shown once, when it is made.">
      <ApiKeys />
      <DataTokens />
    </Page>
  );
}
