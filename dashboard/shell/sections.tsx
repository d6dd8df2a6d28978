import type { FunctionComponent, VNode } from 'preact';
import { AppsPage } from '../pages/apps.js';
import { AuditPage } from '../pages/audit.js';
import { BranchesPage } from '../pages/branches/list.js';
import { ConsolePage } from '../pages/console/console.js';
import { DeploymentPage } from '../pages/deployments/detail.js';
import { DeploymentsPage } from '../pages/deployments/list.js';
import { KeysPage } from '../pages/keys/keys.js';
import { NetworkPage } from '../pages/network.js';
import { OverviewPage } from '../pages/overview/overview.js';
import { SettingsPage } from '../pages/settings.js';
import { TeamPage } from '../pages/team/team.js';
import { TenantPage } from '../pages/tenants/detail.js';
import { TenantsPage } from '../pages/tenants/list.js';
import { UsagePage } from '../pages/usage.js';
import { WebhooksPage } from '../pages/webhooks.js';
import { WorkspacePage } from '../pages/workspaces/detail.js';
import { WorkspacesPage } from '../pages/workspaces/list.js';
import type { IconName } from '../ui/icon.js';
import { Empty } from '../ui/states.js';

/** `#/<project>/<name>` shows `List`, and `#/<project>/<name>/<id>/<tab>` shows `Detail`. */
interface Section {
  name: string;
  title: string;
  icon: IconName;
  startsGroup?: true;
  List: FunctionComponent;
  Detail?: FunctionComponent<{ id: string; tab?: string }>;
}

export const SECTIONS: Section[] = [
  { name: '', title: 'Overview', icon: 'home', List: OverviewPage },
  { name: 'tenants', title: 'Tenants', icon: 'database', List: TenantsPage, Detail: TenantPage },
  { name: 'workspaces', title: 'Workspaces', icon: 'layers', List: WorkspacesPage, Detail: WorkspacePage },
  { name: 'deployments', title: 'Deployments', icon: 'deploy', List: DeploymentsPage, Detail: DeploymentPage },
  { name: 'sql', title: 'SQL console', icon: 'terminal', List: ConsolePage },
  { name: 'branches', title: 'Branches', icon: 'branch', List: BranchesPage },
  { name: 'usage', title: 'Usage', icon: 'chart', List: UsagePage },
  { name: 'keys', title: 'Keys and tokens', icon: 'key', List: KeysPage, startsGroup: true },
  { name: 'apps', title: 'Connected apps', icon: 'plug', List: AppsPage },
  { name: 'team', title: 'Team', icon: 'people', List: TeamPage },
  { name: 'network', title: 'Network', icon: 'globe', List: NetworkPage },
  { name: 'webhooks', title: 'Webhooks', icon: 'bell', List: WebhooksPage },
  { name: 'audit', title: 'Audit log', icon: 'list', List: AuditPage },
  { name: 'settings', title: 'Settings', icon: 'sliders', List: SettingsPage },
];

export function NotFound(): VNode {
  return (
    <Empty icon="search" title="There is no such page" text="It may have been deleted, or belong to another account.">
      <a class="button" href="#/">
        Go to the overview
      </a>
    </Empty>
  );
}
