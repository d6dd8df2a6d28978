import os
import sys
from urllib.parse import urlparse

import django
from django.conf import settings
from django.core.management import execute_from_command_line

URL = urlparse(os.environ["DATABASE_URL"])
settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", "notes"],
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.mysql",
            # "localhost" would mean a socket file.
            "HOST": "127.0.0.1",
            "PORT": URL.port,
            "USER": URL.username,
            "PASSWORD": URL.password,
            "NAME": URL.path[1:],
            "OPTIONS": {"charset": "utf8mb4", "ssl": {"ca": os.environ["NODE_EXTRA_CA_CERTS"]}},
        }
    },
)
django.setup()

if __name__ == "__main__":
    execute_from_command_line(sys.argv)
