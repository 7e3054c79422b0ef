<?xml version="1.0" encoding="UTF-8"?>
<!-- Raw EPI, which the plugin regrids and corrects itself.
     Gadgetron starts the plugin anew for each scan. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <gadget><dll>gadgetron_mricore</dll><classname>NoiseAdjustGadget</classname></gadget>
    <external>
      <execute name="pico_recon.gadget" target="PicoGadget" type="python"/>
      <configuration>
        <property name="preset" value="default"/>
      </configuration>
    </external>
  </stream>
</configuration>
