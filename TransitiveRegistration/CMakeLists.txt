# Written by `python Utilities/extension.py update`.

set(MODULE_SCRIPTS
  TransitiveRegistration.py
  TransitiveRegistrationLib/__init__.py
  TransitiveRegistrationLib/live.py
  TransitiveRegistrationLib/logic.py
  TransitiveRegistrationLib/regionsSection.py
  TransitiveRegistrationLib/registerSection.py
  TransitiveRegistrationLib/results.py
  TransitiveRegistrationLib/resultsSection.py
  TransitiveRegistrationLib/selftest.py
  TransitiveRegistrationLib/settings.py
  TransitiveRegistrationLib/views.py
  TransitiveRegistrationLib/visits.py
  TransitiveRegistrationLib/visitsSection.py
  TransitiveRegistrationLib/widget.py
  )

set(MODULE_RESOURCES
  Resources/Icons/TransitiveRegistration.png
  Resources/UI/TransitiveRegistration.ui
  )

slicerMacroBuildScriptedModule(
  NAME TransitiveRegistration
  SCRIPTS ${MODULE_SCRIPTS}
  RESOURCES ${MODULE_RESOURCES}
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT TransitiveRegistration.py)
endif()
