replfsd_SOURCES += daemon/api/api.h daemon/api/tables.h daemon/api/tokens.h
